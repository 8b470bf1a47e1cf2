"""The paper's data sets and configs."""
