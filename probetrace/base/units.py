"""Times and sizes as people write them."""


def written_time(seconds: float) -> str:
    for least, unit, length in ((7200, "hours", 3600), (120, "minutes", 60), (1, "s", 1)):
        if seconds >= least:
            return f"{seconds / length:,.{int(seconds < 10 * length)}f} {unit}"
    return f"{seconds * 1e3:.2g} ms" if seconds < 0.0995 else f"{seconds:.2f} s"


def written_size(n_bytes: float) -> str:
    for unit, scale in (("MB", 10**6), ("GB", 10**9), ("TB", 10**12), ("PB", 10**15)):
        if n_bytes < 1000 * scale:
            return f"{n_bytes / scale:.1f} {unit}"
    return "more than 1000 PB"
