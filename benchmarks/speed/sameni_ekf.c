/* Sameni's EKF as a plain C loop: the same model, arithmetic type and outputs as the derived filter. */
#include <math.h>

#define TAU 6.283185307179586

static double wrap(double angle) { return angle - TAU * rint(angle / TAU); }

/* scalars: delta, omega, omega_jitter, amplitude_jitter, width_jitter, centre_jitter, drift,
            phase_noise, noise, the SD of the first z.
   out, 9 a step: phase, z, their SDs, the two innovations, their SDs, the log likelihood. */
void sameni_ekf(long steps, int kernels, const double *amplitude, const double *width, const double *centre,
                const double *scalars, const double *phase_observed, const double *y, double *out) {
    const double delta = scalars[0], omega = scalars[1], turn = omega * delta;
    const double turn_sd = scalars[2] * delta, noise[2] = {scalars[7] * scalars[7], scalars[8] * scalars[8]};
    double x[2] = {0, 0}, p[2][2] = {{1, 0}, {0, scalars[9] * scalars[9]}};
    for (long t = 0; t < steps; t++, out += 9) {
        if (t > 0) {
            double slope = 0, bend = 0, jitter = 0;
            for (int i = 0; i < kernels; i++) {
                double u = wrap(x[0] - centre[i]) / width[i];
                double g = amplitude[i] / width[i] * exp(-0.5 * u * u);
                double a = scalars[3] * u, b = scalars[4] * u * (2 - u * u), c = scalars[5] * (1 - u * u);
                slope -= g * u;
                bend -= g * (1 - u * u) / width[i];
                jitter += g * g * (a * a + b * b + c * c);
            }
            double f = turn * bend, q = turn_sd * turn_sd;
            x[0] += turn;
            x[1] += turn * slope;
            p[1][1] += 2 * f * p[0][1] + f * f * p[0][0] + q * slope * slope + turn * turn * jitter
                       + scalars[6] * scalars[6];
            p[1][0] = p[0][1] += f * p[0][0] + q * slope;
            p[0][0] += q;
        }
        double residual[2] = {wrap(phase_observed[t] - x[0]), y[t] - x[1]}, change[2] = {0, 0};
        out[8] = 0;
        for (int j = 0; j < 2; j++) {
            out[4 + j] = residual[j];
            out[6 + j] = sqrt(p[j][j] + noise[j]);
        }
        for (int j = 0; j < 2; j++) {
            double variance = p[j][j] + noise[j], r = residual[j] - change[j];
            double s0 = p[0][j], s1 = p[1][j], k0 = s0 / variance, k1 = s1 / variance;
            change[0] += k0 * r;
            change[1] += k1 * r;
            p[0][0] -= k0 * s0;
            p[1][1] -= k1 * s1;
            p[1][0] = p[0][1] -= k0 * s1;
            out[8] -= 0.5 * (log(TAU * variance) + r * r / variance);
        }
        out[0] = x[0] = wrap(x[0] + change[0]);
        out[1] = x[1] += change[1];
        out[2] = sqrt(p[0][0]);
        out[3] = sqrt(p[1][1]);
    }
}
