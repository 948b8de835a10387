"""What is known before solving: the cells, the independent equations, and how the margins interlock."""
