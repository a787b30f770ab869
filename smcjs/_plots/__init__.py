"""Drawing. Each function takes tables or arrays, and Axes, which it returns."""
