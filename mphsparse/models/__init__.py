"""What can be said of quantities. A model compiles to margins and a function of them that must be zero."""
