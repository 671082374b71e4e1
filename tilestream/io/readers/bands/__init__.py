"""What a band holds, whatever its container: its role, its scale and its level."""
