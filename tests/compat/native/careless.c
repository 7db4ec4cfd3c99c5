/* The diagonal and the pointer to the product are set once, and `converged` never. */
#include <stdio.h>
#include "opentrustregion.h"

static double x[3] = {0, 0.3, -2};
static const double *diagonal;
static int checks;

static c_int obj_func(const c_real *kappa, c_real *func) {
    *func = 0;
    for (int i = 0; i < 3; i++) {
        double y = x[i] + kappa[i];
        *func += (y * y - 1) * (y * y - 1);
    }
    return 0;
}

static c_int hess_x(const c_real *vector, c_real *out) {
    for (int i = 0; i < 3; i++) out[i] = (12 * x[i] * x[i] - diagonal[i] / 2) * vector[i];
    return 0;
}

static c_int update_orbs(const c_real *kappa, c_real *func, c_real *grad, c_real *h_diag,
                         hess_x_fp *product) {
    obj_func(kappa, func);
    for (int i = 0; i < 3; i++) {
        x[i] += kappa[i];
        grad[i] = 4 * x[i] * (x[i] * x[i] - 1);
    }
    if (diagonal) return 0;
    h_diag[0] = h_diag[1] = h_diag[2] = 8;
    diagonal = h_diag;
    *product = hess_x;
    return 0;
}

static c_int conv_check(c_bool *converged) {
    (void)converged;
    checks++;
    return 0;
}

int main(void) {
    solver_settings_type settings = solver_settings_init();
    settings.stability = 1;
    settings.conv_check = conv_check;
    int error = (int)solver(update_orbs, obj_func, 3, settings);
    printf("%d %d %f %f %f\n", error, checks, x[0], x[1], x[2]);
    return 0;
}
