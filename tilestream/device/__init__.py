"""All that touches pyopencl."""
