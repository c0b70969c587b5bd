# yaml-language-server: $schema=../../config.schema.json
# The current loop of a permanent-magnet motor at 10 kHz, in rotor coordinates, at a measured speed.
# The inverter's voltage and the winding's current each lie in a circle. The numbers are our own.
results: ../../results/plants/motor
run: {controllers: [auto], embeddings: [dmaps], observers: [], studies: []}
systems:
  motor:
    states:
      i_d: {sample: [-8, 2]} # A
      i_q: {sample: [-8, 8]}
    references:
      wanted: {sample: [-9, 9]} # i_q
    parameters:
      speed: {sample: [0, 900]} # electrical, rad/s
    inputs:
      v_d: {bounds: [-24, 24]}
      v_q: {bounds: [-24, 24]}
    define: {R: 0.3, L: 8e-4, flux: 0.018}
    ode:
      i_d: (v_d - R * i_d + speed * L * i_q) / L
      i_q: (v_q - R * i_q - speed * (L * i_d + flux)) / L
    dt: 1e-4
    horizon: 10
    cost:
      stage: >-
        (i_q - wanted)^2 + 0.2 * i_d^2
        + 1e-3 * ((v_d + speed * L * wanted)^2 + (v_q - R * wanted - speed * flux)^2)
    constraints:
      - {expression: v_d^2 + v_q^2 <= 24^2}
      - {expression: i_d^2 + i_q^2 <= 10^2}
