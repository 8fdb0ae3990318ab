static double stated_value(const double *x, double t)
{
    double z[STATES];
#if DISCRETE
    to_indices(x, z);
#else
    for (int i = 0; i < STATES; i++) z[i] = x[i];
#endif
    for (int i = 0; i < STATES; i++) {
        double slack = (1e-9 + 4 * EPSILON) * (UPPER[i] - LOWER[i]);
        if (PERIODIC[i] ? z[i] - z[i] != 0 : !(z[i] >= LOWER[i] - slack && z[i] <= UPPER[i] + slack))
            return op_undefined();
    }
    return VALUE_SIGN * least_cost(z, t);
}

double law_value(const double *x);

double law_value(const double *x) { return stated_value(x, VALUE_START); }

#ifdef VALUE_HORIZON
double law_value_at(const double *x, double t);

double law_value_at(const double *x, double t) { return stated_value(x, clamp(t, 0, VALUE_HORIZON)); }
#endif
