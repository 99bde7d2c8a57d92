"""Every configuration key, with its default and its meaning."""

from typing import Literal

SolverMethod = Literal["auto", "bicgstab", "torch", "lu"]
