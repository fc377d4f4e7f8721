// One pixel, as in training/renderer.py.

uniform float height;
uniform vec3 gain;  // The exposure of a training camera, and otherwise 1.
out vec4 pixelColor;

const float UNSEEN = 1e-4;  // A weight that cannot show in eight bits.

// As in core/exposure.py.
vec3 expose(vec3 color) {
  vec3 curve = pow((max(color, 0.0) + 0.055) / 1.055, vec3(2.4));
  vec3 light = pow(gain, vec3(2.4)) * mix(color / 12.92, curve, step(0.04045, color));
  curve = 1.055 * pow(max(light, 1e-3), vec3(1.0 / 2.4)) - 0.055;
  return mix(12.92 * light, curve, step(0.04045 / 12.92, light));
}

void main() {
  Ray ray = pixelRay(vec2(gl_FragCoord.x, height - gl_FragCoord.y));
  vec3 color = vec3(0.0);
  float transmittance = 1.0;
  if (proposeFromVoxels(ray)) {
#if SURFACE_SAMPLES
    proposeFromSurface(ray);
#endif
    seeFrom(ray.viewdir);
    const int n = FINE_SAMPLES;
    for (int i = 0; i < n && transmittance > UNSEEN; i++) {
      float density = readDensity(inCube(ray, points[i]), footprint(ray, points[i]));
      float weight = absorb(ray, density, edge(i + 1, n) - edge(i, n), i == n - 1, transmittance);
      if (weight > UNSEEN) color += weight * readColor();
    }
  }
  pixelColor = vec4(expose(color) + transmittance * BACKGROUND, 1.0);
}
