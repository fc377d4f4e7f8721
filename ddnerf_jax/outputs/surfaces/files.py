"""Meshes and point clouds as the bytes of a file. It needs the `export` extra."""

from typing import Any

import numpy as np
from PIL import Image

from ddnerf_jax.data.pixels.color import srgb_to_linear
from ddnerf_jax.errors import needs_extra
from ddnerf_jax.outputs.metrics import to_8bit
from ddnerf_jax.outputs.surfaces.mesh import Mesh
from ddnerf_jax.outputs.surfaces.texture import Texture

with needs_extra("export"):
    import trimesh

MESH_SUFFIXES = (".ply", ".obj", ".glb")
POINT_SUFFIXES = (".ply",)

_UNLIT = "KHR_materials_unlit"
_CLAMP_TO_EDGE = 33071
_FAR = 100  # Coordinates this many times the mesh's size cost float32 two of its seven digits.


def is_far_from_origin(mesh: Mesh) -> bool:
    """Whether float32 coordinates would lose detail, as with a georeferenced scene."""
    return bool(np.abs(mesh.vertices).max() > _FAR * np.ptp(mesh.vertices, axis=0).max())


def encode_mesh(mesh: Mesh, suffix: str, texture: Texture | None = None) -> bytes:
    """With a normal and a colour at each vertex. Only GLB takes a `texture` for the colours."""
    if suffix == ".glb":
        return _encode_glb(mesh, texture)
    normals: dict[str, Any] = {"vertex_normal" if suffix == ".ply" else "include_normals": True}
    data: Any = _with_vertex_colors(mesh).export(file_type=suffix[1:], **normals)
    return data.encode() if isinstance(data, str) else data


def encode_points(mesh: Mesh) -> bytes:
    """The vertices as binary PLY. trimesh's point clouds have no normals."""
    position = ("double", "<f8") if is_far_from_origin(mesh) else ("float", "<f4")
    groups = [
        (*position, ("x", "y", "z"), mesh.vertices),
        ("float", "<f4", ("nx", "ny", "nz"), mesh.normals()),
        ("uchar", "u1", ("red", "green", "blue"), to_8bit(mesh.colors)),
    ]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(mesh.vertices)}"]
    header += [f"property {kind} {name}" for kind, _, names, _ in groups for name in names]
    rows = [np.ascontiguousarray(values, dtype).view(np.uint8) for _, dtype, _, values in groups]
    return "\n".join([*header, "end_header\n"]).encode() + np.hstack(rows).tobytes()


def _encode_glb(mesh: Mesh, texture: Texture | None) -> bytes:
    # glTF's vertices are float32, but the offset of their node is JSON, with all its digits.
    offset = mesh.vertices.mean(0) * is_far_from_origin(mesh)
    mesh = mesh._replace(vertices=mesh.vertices - offset)
    if texture is None:  # glTF's vertex colours are linear.
        solid = _with_vertex_colors(mesh._replace(colors=srgb_to_linear(mesh.colors.clip(0, 1))))
    else:
        solid = _with_texture(mesh, texture)
    scene = trimesh.Scene()
    scene.add_geometry(solid, transform=trimesh.transformations.translation_matrix(offset))
    return trimesh.exchange.gltf.export_glb(scene, True, tree_postprocessor=_make_unlit)


def _with_vertex_colors(mesh: Mesh) -> "trimesh.Trimesh":
    return trimesh.Trimesh(
        mesh.vertices,
        mesh.faces,
        vertex_normals=mesh.normals(),
        vertex_colors=to_8bit(mesh.colors),
        process=False,
    )


def _with_texture(mesh: Mesh, texture: Texture) -> "trimesh.Trimesh":
    # Not JPEG: its blocks would mix the colours of charts that lie side by side.
    image = Image.fromarray(to_8bit(texture.image))
    visual = trimesh.visual.TextureVisuals(
        uv=texture.uvs * [1, -1] + [0, 1],  # trimesh counts from the bottom.
        material=trimesh.visual.material.PBRMaterial(baseColorTexture=image),
    )
    return trimesh.Trimesh(
        mesh.vertices[texture.sources],
        texture.faces,
        vertex_normals=mesh.normals()[texture.sources],
        visual=visual,
        process=False,
    )


def _make_unlit(tree: dict[str, Any]) -> None:
    """The colours already hold the scene's light. glTF's default material is a dark metal."""
    material = (tree.get("materials") or [{}])[0]
    # For viewers that lack the extension.
    material.setdefault("pbrMetallicRoughness", {}).update(metallicFactor=0, roughnessFactor=1)
    tree["materials"] = [material | {"extensions": {_UNLIT: {}}}]
    tree["extensionsUsed"] = [_UNLIT]
    tree["meshes"][0]["primitives"][0]["material"] = 0
    if tree.get("textures"):  # The default sampler wraps round to the opposite edge.
        tree["textures"][0]["sampler"] = 0
        tree["samplers"] = [{"wrapS": _CLAMP_TO_EDGE, "wrapT": _CLAMP_TO_EDGE}]
