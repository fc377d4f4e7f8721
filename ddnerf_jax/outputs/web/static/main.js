// Starts the page. The root element's `data-state` is loading, drawing, sharp or failed.

/* global listenForGestures, Painter, readTables, Renderer, View */

const PATH_FRAMES_PER_MS = 15 / 1000;
const REST_MS = 120; // Sharpening waits this long, so that it does not hold up a drag.
const LONGEST_SIDE = 2048; // The least that WebGL 2 guarantees.

const root = document.documentElement;
const canvas = document.querySelector("canvas");
const element = (id) => document.getElementById(id);

function report(state, message = "") {
  if (root.dataset.state === "failed") return;
  root.dataset.state = state;
  element("message").textContent = message;
}

const fail = (error) => report("failed", error.message);

/** The training camera that the address names, if it names one. */
function namedCamera(scene, options) {
  const index = options.get("camera") ?? (options.has("bare") ? "0" : null);
  if (index === null) return null;
  if (!/^\d+$/.test(index) || Number(index) >= scene.cameras.length) {
    throw new Error(`There is no camera ${index}. Choose one from 0 to ${scene.cameras.length - 1}.`);
  }
  return { ...scene.cameras[Number(index)], bounds: scene.bounds };
}

function windowPixels() {
  const size = [canvas.clientWidth, canvas.clientHeight];
  const scale = Math.min(devicePixelRatio, 2, LONGEST_SIDE / Math.max(...size));
  return size.map((side) => Math.max(Math.round(side * scale), 1));
}

async function drawBare(painter, camera) {
  painter.begin(camera);
  report("drawing");
  while (!painter.sharp) {
    painter.sharpen();
    await new Promise((resolve) => setTimeout(resolve));
  }
  report("sharp");
}

function explore(painter, view) {
  let [stale, scheduled, playing] = [true, false, false];
  let [pathFrame, lastFrame, lastChange] = [0, 0, 0];

  function frame(now) {
    scheduled = false;
    if (root.dataset.state === "failed") return;
    if (playing) {
      pathFrame += Math.min(now - lastFrame, 250) * PATH_FRAMES_PER_MS;
      view.follow(pathFrame);
    }
    lastFrame = now;
    if (stale || playing) {
      [stale, lastChange] = [false, now];
      painter.begin(view.camera(windowPixels()));
      painter.sketch();
    } else if (now - lastChange > REST_MS) {
      painter.sharpen();
    }
    if (playing || !painter.sharp) schedule();
    else report("sharp");
  }

  function schedule() {
    report("drawing");
    if (!scheduled) requestAnimationFrame(frame);
    scheduled = true;
  }

  function redraw(play = playing) {
    [stale, playing] = [true, play];
    element("play").textContent = playing ? "Pause" : "Play";
    schedule();
  }

  listenForGestures(canvas, view, () => {
    root.classList.add("moved");
    redraw(false);
  });
  element("play").addEventListener("click", () => redraw(!playing));
  element("reset").addEventListener("click", () => {
    view.reset();
    pathFrame = 0;
    redraw(false);
  });
  window.addEventListener("resize", () => redraw());
  schedule();
}

async function start() {
  const options = new URLSearchParams(location.hash.slice(1));
  root.classList.toggle("bare", options.has("bare"));
  const scene = JSON.parse(element("scene").textContent);
  const camera = namedCamera(scene, options);
  // The canvas keeps its pixels, because an image is drawn over several frames.
  const gl = canvas.getContext("webgl2", {
    antialias: false,
    depth: false,
    preserveDrawingBuffer: true,
    powerPreference: "high-performance",
  });
  if (!gl) throw new Error("This page needs WebGL 2, which this browser lacks or has turned off.");
  if (!window.DecompressionStream) throw new Error("This page needs a browser from 2023 or later.");
  const tables = await readTables(element("tables").textContent, scene.textures);
  const shaders = ["vertex-shader", "fragment-shader"].map((id) => element(id).textContent);
  const painter = new Painter(new Renderer(gl, ...shaders, scene, tables));
  if (options.has("bare")) await drawBare(painter, camera);
  else explore(painter, new View(scene, camera ?? scene.path[0]));
}

canvas.addEventListener("webglcontextlost", () => {
  report("failed", "The browser took back its graphics memory. Reload the page.");
});
window.addEventListener("hashchange", () => {
  root.dataset.state = "loading";
  location.reload();
});
window.addEventListener("error", fail);
start().catch(fail);
