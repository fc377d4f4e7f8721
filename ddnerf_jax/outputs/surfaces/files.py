"""Meshes and point clouds as the bytes of a file. It needs the `export` extra."""

from typing import Any

import numpy as np

from ddnerf_jax.errors import needs_extra
from ddnerf_jax.outputs.metrics import to_8bit
from ddnerf_jax.outputs.surfaces.mesh import Mesh

with needs_extra("export"):
    import trimesh

MESH_SUFFIXES = (".ply", ".obj", ".glb")
POINT_SUFFIXES = (".ply",)


def encode_mesh(mesh: Mesh, suffix: str) -> bytes:
    """With a colour and a normal at each vertex."""
    colors = mesh.colors.clip(0, 1)
    if suffix == ".glb":  # glTF's vertex colours are linear.
        colors = np.where(colors < 0.04045, colors / 12.92, ((colors + 0.055) / 1.055) ** 2.4)
    solid = trimesh.Trimesh(
        mesh.vertices,
        mesh.faces,
        vertex_normals=mesh.normals(),
        vertex_colors=to_8bit(colors),
        process=False,
    )
    normals: dict[str, Any] = {"vertex_normal" if suffix == ".ply" else "include_normals": True}
    data: Any = solid.export(file_type=suffix[1:], **normals)
    return data.encode() if isinstance(data, str) else data


def encode_points(mesh: Mesh) -> bytes:
    """The vertices as binary PLY. trimesh's point clouds have no normals."""
    groups = [
        ("float", "<f4", ("x", "y", "z"), mesh.vertices),
        ("float", "<f4", ("nx", "ny", "nz"), mesh.normals()),
        ("uchar", "u1", ("red", "green", "blue"), to_8bit(mesh.colors)),
    ]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(mesh.vertices)}"]
    header += [f"property {kind} {name}" for kind, _, names, _ in groups for name in names]
    rows = [np.ascontiguousarray(values, dtype).view(np.uint8) for _, dtype, _, values in groups]
    return "\n".join([*header, "end_header\n"]).encode() + np.hstack(rows).tobytes()
