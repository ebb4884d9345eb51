"""Parts for hand-written torch loops. The public names are exported by ``torchpic``."""
