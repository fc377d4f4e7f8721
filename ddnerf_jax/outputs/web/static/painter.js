// Decides what to draw in each frame: a small image while the camera moves, and then, over as many
// frames as it takes, the full one.

/* exported Painter */

const FRAME_MS = 30;
const LEAST_PIXELS = 64 * 64;

/** How many pixels this device draws in a frame, learned from the frames before. */
class Pace {
  pixels = LEAST_PIXELS;

  time(pixels, draw) {
    const start = performance.now();
    draw();
    const affordable = (pixels * FRAME_MS) / Math.max(performance.now() - start, 1);
    // Empty space is quick to draw, so one quick frame must not be trusted far.
    this.pixels = Math.max(Math.min(affordable, 1.5 * this.pixels), LEAST_PIXELS);
  }
}

function resized(camera, size) {
  const intrinsics = camera.intrinsics.map((value, i) => (value * size[i % 2]) / camera.size[i % 2]);
  return { ...camera, size, intrinsics };
}

class Painter {
  // Tiles differ in cost from a whole image, so each kind of frame has its own pace.
  moving = new Pace();
  resting = new Pace();
  tiles = [];

  constructor(renderer) {
    this.renderer = renderer;
  }

  get sharp() {
    return this.tiles.length === 0;
  }

  /** Starts on a new image, of the canvas's size. */
  begin(camera) {
    const { gl } = this.renderer;
    const [width, height] = camera.size;
    if (gl.canvas.width !== width || gl.canvas.height !== height) {
      Object.assign(gl.canvas, { width, height });
    }
    if (!gl.isContextLost() && (gl.drawingBufferWidth < width || gl.drawingBufferHeight < height)) {
      throw new Error(`This device cannot draw an image of ${width}×${height}.`);
    }
    this.camera = camera;
    this.tiles = this.renderer.tiles(camera.size);
  }

  /** Draws the whole image, at the resolution that one frame allows. */
  sketch() {
    const { camera } = this;
    const scale = Math.min(Math.sqrt(this.moving.pixels / (camera.size[0] * camera.size[1])), 1);
    const size = camera.size.map((side) => Math.ceil(side * scale));
    this.moving.time(size[0] * size[1], () => this.renderer.drawStretched(resized(camera, size)));
    if (scale === 1) this.tiles = [];
  }

  /** Draws the next tiles at full resolution. */
  sharpen() {
    const batch = [];
    let pixels = 0;
    while (!this.sharp && pixels < this.resting.pixels) {
      const tile = this.tiles.shift();
      batch.push(tile);
      pixels += tile[2] * tile[3];
    }
    this.resting.time(pixels, () => this.renderer.draw(this.camera, batch));
  }
}
