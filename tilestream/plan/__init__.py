"""Recipe + scene -> graph, stages, fused source and memory need. Runs nothing."""
