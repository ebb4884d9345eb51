"""The selectors that the paper compares PIC with."""
