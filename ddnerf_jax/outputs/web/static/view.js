// Where the viewer stands. A pose has the axes `right`, `up` and `back`, a `position`, and the
// `depth` of the point that it orbits about. navigation.py writes the scene's part.

/* exported View */

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
const plus = (a, b, times = 1) => a.map((value, i) => value + times * b[i]);
const unit = (a) => a.map((value) => value / Math.hypot(...a));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Rodrigues's formula. */
function rotate(v, axis, angle) {
  const across = cross(axis, v);
  return plus(plus(v, across, Math.sin(angle)), cross(axis, across), 1 - Math.cos(angle));
}

function makePose(back, up, position, depth) {
  const right = unit(cross(up, back));
  return { right, up: cross(unit(back), right), back: unit(back), position, depth };
}

const STEEPEST = 0.995; // The sine of the greatest elevation.

class View {
  constructor(scene, home) {
    this.scene = scene;
    this.home = home;
    // Such a scene holds only what was seen from a small window, so the viewer stays close to it.
    this.forwardFacing = scene.kind === "forward_facing";
    this.reset();
  }

  reset() {
    this.pose = this.home;
    this.magnification = 1;
  }

  /** Takes `pose`, unless it leads out of reach. */
  moveTo(pose) {
    const farthest = Math.max(this.scene.reach, Math.hypot(...this.pose.position));
    if (Math.hypot(...pose.position) <= farthest) this.pose = pose;
  }

  turn(axis, angle) {
    const { up, back, position, depth } = this.pose;
    const turned = rotate(back, axis, angle);
    const [before, after] = [back, turned].map((v) => Math.abs(dot(v, this.scene.up)));
    if (after > Math.max(STEEPEST, before + 1e-6)) return;
    const moved = plus(plus(position, back, -depth), turned, depth);
    this.moveTo(makePose(turned, rotate(up, axis, angle), moved, depth));
  }

  /** `x` and `y`, here and in `pan`, are fractions of the window's shorter side. y is downward. */
  orbit(x, y) {
    const rate = this.forwardFacing ? Math.min((2 * this.scene.reach) / this.pose.depth, 1) : Math.PI;
    this.turn(this.scene.up, -rate * x);
    // In small steps, so that none jumps over the pole.
    const steps = Math.ceil(Math.abs(rate * y) / 0.05);
    for (let i = 0; i < steps; i++) this.turn(this.pose.right, (-rate * y) / steps);
  }

  pan(x, y, size) {
    const { right, up, position, depth } = this.pose;
    const scale = (depth * Math.min(...size)) / this.focal(size);
    this.moveTo({ ...this.pose, position: plus(plus(position, right, -scale * x), up, scale * y) });
  }

  zoom(factor) {
    if (this.forwardFacing) {
      this.magnification = clamp(this.magnification * factor, 0.5, 8);
      return;
    }
    const { back, position, depth } = this.pose;
    const nearer = Math.max(depth / factor, this.home.depth / 20);
    this.moveTo({ ...this.pose, position: plus(position, back, nearer - depth), depth: nearer });
  }

  /** Goes to a fractional frame of the path, which loops. */
  follow(frame) {
    const { path } = this.scene;
    const [a, b] = [0, 1].map((i) => path[(Math.floor(frame) + i) % path.length]);
    const mixed = (name) => plus(a[name], plus(b[name], a[name], -1), frame % 1);
    this.pose = makePose(mixed("back"), mixed("up"), mixed("position"), a.depth);
  }

  /** The path's image fits in the window, or fills it if nothing was seen beyond that image. */
  focal(size) {
    const focals = size.map((side, i) => side / 2 / this.scene.halfView[i]);
    const fitted = this.forwardFacing ? Math.max(...focals) : Math.min(...focals);
    const widest = Math.max(...size) / 2 / Math.max(1, ...this.scene.halfView);
    return this.magnification * Math.max(fitted, widest);
  }

  /** Near and far follow a bounded scene when it is nearer or farther than in any training view. */
  bounds() {
    const { kind, bounds, centreDepths } = this.scene;
    if (kind !== "bounded") return bounds;
    const depth = dot(this.pose.position, this.pose.back);
    const shift = depth - clamp(depth, ...centreDepths);
    return bounds.map((bound) => Math.max(bound + shift, bound / 20));
  }

  camera(size) {
    const focal = this.focal(size);
    const intrinsics = [focal, focal, size[0] / 2, size[1] / 2];
    const optics = { size, intrinsics, distortion: Array(9).fill(0), lens: 0 };
    return { ...this.pose, ...optics, bounds: this.bounds() };
  }
}
