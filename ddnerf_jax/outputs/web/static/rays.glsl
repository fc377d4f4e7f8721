// The cone through a pixel, as in cameras/lenses.py, pixels.py and ndc.py.
// The names in capitals, in all these files, are defined by model.py.

precision highp float;
precision highp int;
precision highp isampler2DArray;

uniform mat3 axes;  // The camera's right, up and back.
uniform vec3 position;
uniform vec4 intrinsics;  // fx, fy, cx, cy.
uniform float distortion[9];
uniform bool distorted;
uniform int lens;  // Perspective, fisheye or equirectangular.
uniform vec2 bounds;  // Near and far.

struct Ray {
  vec3 origin;
  vec3 direction;
  vec3 viewdir;
  float radius;
};

vec2 distort(vec2 p) {
  float r2 = dot(p, p), p1 = distortion[4], p2 = distortion[5];
  float above = distortion[0] + r2 * (distortion[1] + r2 * (distortion[2] + r2 * distortion[3]));
  float below = distortion[6] + r2 * (distortion[7] + r2 * distortion[8]);
  vec2 tangential = 2.0 * p.x * p.y * vec2(p1, p2) + vec2(p2, p1) * (r2 + 2.0 * p * p);
  return p * (1.0 + r2 * above) / (1.0 + r2 * below) + tangential;
}

// Newton's method. The Jacobian's error slows it a little, but does not move the root.
vec2 undistort(vec2 target) {
  const vec2 h = vec2(1e-3, 0.0);
  vec2 p = target;
  for (int i = 0; i < 8; i++) {
    vec2 at = distort(p);
    mat2 slope = mat2(distort(p + h.xy) - at, distort(p + h.yx) - at) / h.x;
    if (determinant(slope) > 1e-2) p -= clamp(inverse(slope) * (at - target), -0.5, 0.5);
  }
  return p;
}

vec3 cameraDirection(vec2 pixel) {
  vec2 p = (pixel - intrinsics.zw) / intrinsics.xy;
  if (distorted) p = undistort(p);
  if (lens == 0) return vec3(p.x, -p.y, -1.0);
  if (lens == 2) return vec3(cos(p.y) * sin(p.x), -sin(p.y), -cos(p.y) * cos(p.x));
  float angle = max(length(p), 1e-6);
  return vec3(vec2(p.x, -p.y) * sin(angle) / angle, -cos(angle));
}

vec2 ndcSlope(vec3 direction) {
  return direction.xy / min(direction.z, -1e-3);
}

vec3 ndcOrigin(vec3 direction) {
  return vec3(-NDC_SCALE * (position.xy - (1.0 + position.z) * ndcSlope(direction)), -1.0);
}

Ray pixelRay(vec2 pixel) {
  vec3 direction = axes * cameraDirection(pixel);
  vec3 right = axes * cameraDirection(pixel + vec2(1.0, 0.0));
  vec3 below = axes * cameraDirection(pixel + vec2(0.0, 1.0));
#if NDC
  vec3 origin = ndcOrigin(direction);
  float gaps = distance(ndcOrigin(right), origin) + distance(ndcOrigin(below), origin);
  vec3 along = vec3(NDC_SCALE * ndcSlope(direction) - origin.xy, 2.0);
  return Ray(origin, along, normalize(direction), gaps / sqrt(12.0));
#else
  float gaps = distance(right, direction) + distance(below, direction);
  return Ray(position, direction, normalize(direction), gaps / sqrt(12.0));
#endif
}
