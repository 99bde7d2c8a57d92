"""The closed-walk kernel. It follows the walks from a tile of WIDTH consecutive rows at once, one row a SIMD lane.

A *slot* holds, for each row i of the tile, the sum of the walks of one length from i to i + offset. One step multiplies
a slot by WIDTH neighbouring entries of a diagonal of the matrix, and adds the result to another slot. On a grid all
lanes take the same steps; on an irregular graph fewer lanes are busy, and the result is the same. The steps of a tile
are its *program*. Programs depend on the pattern alone, and equal ones are stored once.
"""

from typing import NamedTuple

import numpy as np

from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.lanes import WIDTH, conj, empty_blocks, load, read, store, write, zero


class Programs(NamedTuple):
    """For consecutive tiles. `steps` has a row (from slot, whether it ends a slot, place of the entries - first row).

    `chosen` gives each tile's row of `outlines`, which holds: the first step; for each length the end of its steps,
    of its pairs and of its slots. A pair is a row of `steps` too, and names two slots of one offset.
    """

    chosen: np.ndarray
    outlines: np.ndarray
    steps: np.ndarray


@kernel
def lay_out(starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, int]:
    """A place for each entry, such that neighbours on a diagonal are neighbours in memory, with zeros in the gaps."""
    size = len(starts) - 1
    counts, latest = np.zeros(2 * size, np.int32), np.full(2 * size, -1, np.int32)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            counts[columns[entry] - row + size] += 1
    places, runs = np.empty(len(columns), np.int64), 0
    first, last = np.empty(len(columns), np.int64), np.empty(len(columns), np.int64)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            diagonal = columns[entry] - row + size
            # A well-filled diagonal stays in one piece, so that tiles along it can share a program.
            if latest[diagonal] < 0 or (row - last[latest[diagonal]] >= WIDTH and 4 * counts[diagonal] < size):
                latest[diagonal], first[runs] = runs, row
                runs += 1
            places[entry], last[latest[diagonal]] = latest[diagonal], row
    length = WIDTH
    for run in range(runs):
        first[run], length = length - first[run], length + last[run] - first[run] + WIDTH
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            places[entry] = first[places[entry]] + row
    return places, length


@kernel
def analyse(
    starts: np.ndarray,
    columns: np.ndarray,
    places: np.ndarray,
    block: int,
    depth: int,
    rows: tuple[int, int],
    room: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Programs` from `rows[0]` on: up to `rows[1]`, or for as many tiles as fit into `room` steps."""
    size, tiles = len(starts) - 1, (rows[1] - rows[0] + WIDTH - 1) // WIDTH
    chosen, outlines = np.empty(tiles, np.int32), np.empty((tiles, depth + 1, 3), np.int32)
    steps, slot_of = np.empty((room, 3), np.int32), np.full(2 * size, -1, np.int32)
    capacity = min(room + 2 * block, 2 * size * (depth + 1))
    offsets, lanes, reached_from = (
        np.empty(capacity, np.int64),
        np.empty(capacity, np.uint8),
        np.empty(capacity, np.int32),
    )
    table, kinds, used = np.full(4 * tiles + 1, -1, np.int32), 0, 0
    for tile in range(tiles):
        top, count, slots, begin, outline = rows[0] + tile * WIDTH, used, 2 * block - 1, 0, outlines[kinds]
        for slot in range(slots):
            offsets[slot], lanes[slot] = slot + 1 - block, 0
            for lane in range(min(WIDTH, size - top)):
                lanes[slot] |= (0 <= (top + lane) % block + offsets[slot] < block) << lane
        outline[0, 0], outline[0, 1], outline[0, 2] = used, used, slots
        for length in range(1, depth + 1):
            end = slots
            for source in range(begin, end):
                for lane in range(WIDTH):
                    if not lanes[source] >> lane & 1:
                        continue
                    row = top + lane + offsets[source]
                    if count + starts[row + 1] - starts[row] + end - begin > room:
                        return chosen[:tile], outlines[:kinds], steps[:used]
                    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                        key = np.uint64(columns[entry] - top - lane + size)
                        if slot_of[key] < 0:
                            slot_of[key], offsets[slots], lanes[slots] = slots, columns[entry] - top - lane, 0
                            reached_from[slots] = -1
                            slots += 1
                        target = np.uint64(slot_of[key])
                        lanes[target] |= 1 << lane
                        if reached_from[target] != source:
                            reached_from[target], steps[count, 0], steps[count, 1] = source, source, target
                            steps[count, 2] = places[entry] - lane - top
                            count += 1
            outline[length, 0] = count
            _sort_by_target(steps[outline[length - 1, 1] : count], end, slots)
            for source in range(begin, end):
                twin = slot_of[offsets[source] + size]
                if twin >= 0:
                    steps[count, 0], steps[count, 1], steps[count, 2] = source, twin, 0
                    count += 1
            for slot in range(end, slots):
                slot_of[offsets[slot] + size] = -1
            outline[length, 1], outline[length, 2], begin = count, slots, end
        chosen[tile] = _known_as(steps, outlines, kinds, table)
        if chosen[tile] == kinds:
            kinds, used = kinds + 1, count
    return chosen, outlines[:kinds], steps[:used]


@kernel
def _sort_by_target(steps: np.ndarray, first: int, stop: int) -> None:
    """So that each slot is summed in a register and stored once. A flag on its last step replaces its number."""
    ends, unsorted = np.zeros(stop - first + 1, np.int32), steps.copy()
    for step in range(len(steps)):
        ends[unsorted[step, 1] - first + 1] += 1
    for slot in range(stop - first):
        ends[slot + 1] += ends[slot]
    for step in range(len(steps)):
        slot = unsorted[step, 1] - first
        steps[ends[slot], 0], steps[ends[slot], 1], steps[ends[slot], 2] = unsorted[step, 0], 0, unsorted[step, 2]
        ends[slot] += 1
    for slot in range(stop - first):
        steps[ends[slot] - 1, 1] = 1


@kernel
def _known_as(steps: np.ndarray, outlines: np.ndarray, new: int, table: np.ndarray) -> int:
    """The first program that equals the new one, through a hash table."""
    flat, digest = steps.reshape(-1), 0
    start, stop = 3 * outlines[new, 0, 0], 3 * outlines[new, -1, 1]
    for index in range(start, stop):
        digest = (digest * 1_000_003 + flat[index]) & 0xFFFFFFFFFF
    place = digest % len(table)
    while table[place] >= 0:
        other = table[place]
        shift = outlines[new, 0, 0] - outlines[other, 0, 0]
        differs = False
        for length in range(outlines.shape[1]):
            for part in range(3):
                differs |= outlines[new, length, part] != outlines[other, length, part] + shift * (part < 2)
        for index in range(start, start + (stop - start) * (not differs)):
            differs |= flat[index] != flat[index - 3 * shift]
        if not differs:
            return other
        place = (place + 1) % len(table)
    table[place] = new
    return new


@kernel
def follow(
    programs: Programs, first_row: int, hops: np.ndarray, ends: np.ndarray, scale: np.ndarray, walks: np.ndarray
) -> None:
    """Fills `walks`, which has a row for each length, from `first_row` on.

    A closed walk is a walk out, by `hops[0]`, and a walk back, by `hops[1]`, that finishes with `ends`. With only
    `hops[0]` the way back is the conjugate of the way out, times `scale`.
    """
    chosen, outlines, steps = programs
    sides, order, width = len(hops), len(walks) - 1, walks.shape[1]
    work = empty_blocks(sides, np.int64(outlines[:, -1, 2].max()), hops.ravel())
    out, back, one = work[0], work[-1], np.ones(WIDTH, hops.dtype)
    for tile in range(len(chosen)):
        top, outline = first_row + tile * WIDTH, outlines[chosen[tile]]
        for side in range(sides):
            slots, values = work[side], hops[side]
            for slot in range(outline[0, 2]):
                store(slots, slot, zero(slots))
            if side == 0:
                store(slots, outline[0, 2] // 2, read(one, 0))
            for slot in range(outline[0, 2] * side):
                store(slots, slot, read(ends, slot * width + top))
            for length in range(1, min(len(outline), order // 2 + 1 + (side == 0))):
                target, total = np.int64(outline[length - 1, 2]), zero(slots)
                for step in range(np.uint64(outline[length - 1, 1]), np.uint64(outline[length, 0])):
                    total += load(slots, steps[step, 0]) * read(values, top + steps[step, 2])
                    if steps[step, 1]:
                        store(slots, target, total)
                        target, total = target + 1, zero(slots)
        factor, begin = read(scale, top), 0
        for length in range(len(outline)):
            total = zero(out)
            for step in range(np.uint64(outline[length, 0]), np.uint64(outline[length, 1])):
                home = load(back, steps[step, 0])
                total += load(out, steps[step, 1]) * (conj(home) if sides == 1 else home)
            if length:
                write(walks, (2 * length - 1) * width + top, total * factor)
            if 2 * length <= order:
                total = zero(out)
                for slot in range(begin, outline[length, 2]):
                    home = load(back, slot)
                    total += load(out, slot) * (conj(home) if sides == 1 else home)
                write(walks, 2 * length * width + top, total * factor)
            begin = outline[length, 2]
