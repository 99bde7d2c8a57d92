"""The commands: parse, call, print. They import torch late, so that --help is instant."""
