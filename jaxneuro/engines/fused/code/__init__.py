"""Writes LLVM IR: values, arrays and the memory that holds them."""
