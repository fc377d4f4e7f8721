"""Pure mathematics on arrays: no Flax, no Gin, no files.

A ray is `origin + t * direction`, and `direction` need not be unit length. A ray is cut
into `n` intervals by `n + 1` sorted edges `t`. The last axis runs along the ray (or
over xyz), and any leading axes, written `*b`, are a batch. Equation numbers are those of
the DDNeRF thesis; docs/method.md maps each to its function.
"""
