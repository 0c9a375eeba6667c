"""What is reported: the arguments of a family, their errors, a summary, and the pickle."""
