"""Saves and loads a coefficient vector. docs/files.md has the format.

A mortar is the overlap of two facets, and a side is one cell's view of a mortar. A side's embedding
is the affine map (frame) of the mortar into the cell. Its number is place × count + symmetry: the
place is the part of a facet that it covers, and the symmetry is one of `count` orientations.
"""

import numpy as np

from .._base.arrays import Array, distinct, offsets_of, ranges
from .._base.parallel import Router, rank_offsets
from .._reference.cell import Cell
from .._reference.frames import apply_frames, compose, frames_of, invert
from .._reference.mortars import embeddings, symmetries
from .._reference.splitting import encode_frames
from .._spaces.space import Space
from .archive import Archive
from .saved_mesh import LoadedMesh

_MAX_LENGTH = 1 << 24  # More values or sides than this in one cell mean that the file is damaged.


def describe_vector(space: Space, vector: Array) -> dict[str, Array]:
    """The arrays to save. Each cell gets a copy of the traces on its sides, so it loads alone."""
    skeleton = space.skeleton
    sizes = np.diff(space.mortar_offset)[skeleton.side_mortar]
    counts = np.diff(skeleton.side_start)
    lengths = np.stack([np.diff(space.cell_offset), counts, skeleton.sum_by_cell(sizes)], axis=1)
    return {
        "lengths": lengths.astype(np.int64),
        "cell_values": vector[space.cells],  # The slice of the cell fields, before the traces
        "sides": _embedding_codes(space.forest.cell)[skeleton.side_embedding],
        "side_values": vector[ranges(space.mortar_offset[skeleton.side_mortar], sizes)],
    }


def load_vector(archive: Archive, loaded: LoadedMesh, space: Space, prefix: str = "") -> Array:
    """Load the vector whose value arrays have this prefix, into a space on the loaded forest."""
    comm, skeleton, cell = space.comm, space.skeleton, space.forest.cell
    # `run` reads this rank's consecutive rows of an array.
    lengths = archive.run("lengths", "<i8", ndim=2, count=len(loaded.stored_degrees))
    with archive.reading():
        if lengths.shape[1] != 3 or np.any((lengths < 0) | (lengths > _MAX_LENGTH)):
            raise ValueError("its lengths are out of range")
    # Each cell asks the rank that read it for its rows.
    offsets = rank_offsets(comm, len(lengths))
    stored = loaded.move(offsets[comm.rank] + np.arange(len(lengths)))
    readers = np.searchsorted(offsets, stored, "right") - 1
    expected, cell_lengths = describe_vector(space, np.zeros(space.size)), loaded.move(lengths)
    with archive.reading():
        if not np.array_equal(cell_lengths, expected["lengths"]):
            raise ValueError("its values do not fit its cells")

    def fetch(column: int, name: str, dtype: str) -> Array:
        values = archive.run(name, dtype, ndim=1, count=int(lengths[:, column].sum()))
        starts = loaded.move(offsets_of(lengths[:, column])[:-1])
        router = Router(comm, np.repeat(readers, cell_lengths[:, column]))
        return router.reply(values[router.send(ranges(starts, cell_lengths[:, column]))])

    vector = np.zeros(space.size)
    vector[space.cells] = fetch(0, f"{prefix}cell_values", "<f8")
    sides, values = fetch(1, "sides", "<i4"), fetch(2, f"{prefix}side_values", "<f8")
    codes, count = _embedding_codes(cell), len(symmetries(cell.facet))
    by_code = np.argsort(codes)
    # The saved embeddings. The % keeps an unknown code in range, until it is refused below.
    saved = by_code[np.searchsorted(codes[by_code], sides) % len(codes)]
    with archive.reading():
        if not np.isfinite(values).all() or not np.isfinite(vector).all():
            raise ValueError("a value is NaN or infinite")
        # Within a cell, both lists of sides are sorted by their places.
        is_misplaced = saved // count != skeleton.side_embedding // count
        if np.any(codes[saved] != sides) or np.any(is_misplaced):
            raise ValueError("its sides do not fit its cells")

    first = skeleton.mortar_sides[:, 0]
    sizes = np.diff(space.mortar_offset)
    starts = offsets_of(sizes[skeleton.side_mortar])[first]
    vector[space.traces] = values[ranges(starts, sizes)]
    # A mortar may be oriented otherwise than when it was saved. Mortars are grouped by their turn:
    # the pair of their saved and present symmetries, packed as saved × count + present.
    turns = (saved[first] % count) * count + skeleton.side_embedding[first] % count
    for turn in (t for t in distinct(turns) if t // count != t % count):
        for component in range(space.layout.num_cell_components, space.layout.num_components):
            for degree in distinct(space.mortar_degrees[turns == turn]):
                mortars = np.flatnonzero((turns == turn) & (space.mortar_degrees == degree))
                trace_degree = degree + space.layout.offsets[component]  # A field's degree offset
                at = ranges(*space.extents(component, mortars)).reshape(len(mortars), -1)
                vector[at] = vector[at] @ _reorientation(
                    cell.facet, trace_degree, *divmod(turn, count)
                )
        for field in (field for field in space.layout.trace_fields if field.is_covariant):
            mortars = np.flatnonzero(turns == turn)
            tangents = _turn(cell.facet, *divmod(turn, count))[1:]
            for components in field.parts.reshape(-1, len(tangents)).tolist():
                at = np.array([ranges(*space.extents(k, mortars)) for k in components])
                vector[at] = tangents @ vector[at]
    return vector


def _embedding_codes(cell: Cell) -> Array:
    """The integer that stands for each embedding in a file."""
    return encode_frames(embeddings(cell)[:, :-1])  # The last row is the normal, not the map.


def _turn(facet: Cell, old: int, new: int) -> Array:
    """The frame that takes a mortar's coordinates in the new symmetry to those in the old."""
    frames = frames_of(facet, facet.vertices[symmetries(facet)])
    return compose(invert(frames[[old]]), frames[[new]])[0]


def _reorientation(facet: Cell, degree: int, old: int, new: int) -> Array:
    """The matrix [mode][mode] that takes a mortar's coefficients to another symmetry."""
    points, weights = facet.quadrature(2 * degree)
    turned = apply_frames(_turn(facet, old, new), points)
    modes = weights[:, None] * facet.tabulate(degree, points)[0]
    # The modes are orthonormal, so this L2 projection needs no mass matrix.
    return facet.tabulate(degree, turned)[0].T @ modes
