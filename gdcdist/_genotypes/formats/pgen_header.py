"""What pgenlib does not tell of a .pgen file: whether it has dosages, and where it should end."""

import struct

import numpy as np

from gdcdist._genotypes.formats.genotype_file import damaged
from gdcdist._storage.location import Location

_BLOCK = 2**16
# Bits of a variant's type.
PHASE_TRACK, DOSAGE_TRACK, PHASED_DOSAGE_TRACK = 0x10, 0x60, 0x80


def stored_tracks(pgen: Location) -> int | None:
    """Return the bits that any variant's type has, or None for a layout that is not known here."""
    with pgen.ranged() as read:
        start = read(0, 12)
        if start[2] in (1, 2, 3, 4):  # Records of one width, the last two with dosages.
            return {3: DOSAGE_TRACK, 4: DOSAGE_TRACK | PHASED_DOSAGE_TRACK}.get(start[2], 0)
        _, mode, n_variants, _, control = struct.unpack("<HBIIB", start)
        if mode != 0x10 or control & 8:
            return None
        has_wide_types, length_bytes = bool(control & 4), (control & 3) + 1
        n_blocks = -(-n_variants // _BLOCK)
        offsets = np.frombuffer(read(12, 12 + 8 * n_blocks), "<u8")
        at, found, end = 12 + 8 * n_blocks, 0, 0
        for block, offset in enumerate(offsets.tolist()):
            count = min(n_variants - block * _BLOCK, _BLOCK)
            n_types = count if has_wide_types else (count + 1) // 2
            data = np.frombuffer(read(at, at + n_types + count * length_bytes), np.uint8)
            found |= int(np.bitwise_or.reduce(data[:n_types])) if has_wide_types else 0
            lengths = data[n_types:].reshape(count, length_bytes) @ 256 ** np.arange(length_bytes)
            end = offset + int(lengths.sum())
            # Counts of alleles, and flags for provisional REF alleles, may follow.
            at += len(data) + count * (control >> 4 & 3)
            if control >> 6 == 3:
                at += (count + 7) // 8
    if end > pgen.size():
        raise damaged(pgen, f"it has {pgen.size():,} bytes, and its variants take {end:,}")
    return found
