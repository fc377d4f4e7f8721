"""A trained grid field as one web page, which ray-marches it in WebGL 2. See docs/web.md."""
