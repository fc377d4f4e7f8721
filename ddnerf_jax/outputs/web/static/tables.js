// Reads what tables.py wrote.

/* exported LAYER, readTables */

/** The width and the height of a texture's layer, as `texel` in grids.glsl has them. */
const LAYER = [1024, 256];

async function inflate(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const source = new ReadableStream({
    start(controller) {
      controller.enqueue(bytes);
      controller.close();
    },
  });
  const inflated = source.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(inflated).arrayBuffer());
}

/** Each table's integers, interleaved by channel and padded to whole layers. */
async function readTables(base64, shapes) {
  const bytes = await inflate(base64);
  let start = 0;
  return Object.entries(shapes).map(([name, [rows, channels]]) => {
    const layers = Math.ceil(rows / (LAYER[0] * LAYER[1]));
    const values = new Int16Array(layers * LAYER[0] * LAYER[1] * channels);
    for (let channel = 0, low = start; channel < channels; channel++) {
      for (let row = 0; row < rows; row++, low++) {
        const folded = bytes[low] | (bytes[low + rows * channels] << 8);
        values[row * channels + channel] = (folded >> 1) ^ -(folded & 1);
      }
    }
    start += 2 * rows * channels;
    return { name, channels, layers, values };
  });
}
