static double op_infinity(void)
{
    volatile double big = 1e30; /* a number that every width holds */
    for (int k = 0; k < 4; k++) big = big * big;
    return big;
}

static double op_undefined(void) { return op_infinity() * 0; }

static double op_absolute(double x) { return x <= 0 ? 0 - x : x; }

static double op_sign(double x) { return x > 0 ? 1 : x < 0 ? -1 : x == 0 ? 0 : x; }

static int op_has_minus(double x) { return x < 0 || (x == 0 && 1 / x < 0); }

static double op_minimum(double a, double b) { return a < b || a != a ? a : b; }

static double op_maximum(double a, double b) { return a > b || a != a ? a : b; }

static double op_floor(double x)
{
    double cut = op_absolute(x) < 4.5e15 ? (double)(long long)x : x;
    return cut == x ? x : cut > x ? cut - 1 : cut;
}

static double op_rint(double x) /* a tie goes to the even number */
{
    double below = op_floor(x), over = x - below;
    below += over > 0.5 || (over == 0.5 && op_floor(below / 2) != below / 2);
    return below == 0 ? 0 * x : below;
}

static double op_remainder(double a, double b) /* by long division, which is exact */
{
    double size = op_absolute(b), part = size, rest = op_absolute(a);
    if (!(rest < op_infinity() && size > 0)) return op_undefined();
    while (part <= rest / 2) part *= 2;
    for (; rest >= size; part /= 2) rest -= rest >= part ? part : 0;
    rest = rest > 0 && (a < 0) != (b < 0) ? size - rest : rest;
    return b < 0 ? -rest : rest;
}

static double op_split(double x, double *power) /* x > 0 is 2^power times 0.7 to 1.4 */
{
    for (*power = 0; x > 65536; x /= 65536) *power += 16;
    for (; x < 1. / 65536; x *= 65536) *power -= 16;
    for (; x > 1.4142135623730951; x /= 2) *power += 1;
    for (; x < 0.7071067811865475; x *= 2) *power -= 1;
    return x;
}

static double op_scaled(double x, double power) /* times 2 to a whole power */
{
    for (; power >= 16; power -= 16) x *= 65536;
    for (; power < 0; power += 16) x /= 65536;
    return x * (double)(1L << (int)power);
}

static double op_sqrt(double x)
{
    double power, half, y = 1;
    if (!(x > 0 && x < op_infinity())) return x < 0 ? op_undefined() : x;
    x = op_split(x, &power);
    half = op_floor(power / 2);
    x *= 1 + power - 2 * half;
    for (int k = 0; k < 6; k++) y = (y + x / y) / 2;
    return op_scaled(y, half);
}

static double op_hypot(double a, double b)
{
    double size = op_maximum(a = op_absolute(a), b = op_absolute(b));
    if (a == op_infinity() || b == op_infinity()) return op_infinity();
    return size == 0 ? 0 : size * op_sqrt(a / size * (a / size) + b / size * (b / size));
}

static double op_series(double x) /* exp(x) - 1, for |x| <= 1/2 */
{
    double sum = 1;
    for (int k = 15; k > 1; k--) sum = 1 + sum * x / k;
    return sum * x;
}

static double op_exp(double x)
{
    double k = op_rint(x / 0.6931471805599453);
    if (!(op_absolute(x) < 750)) return x < 0 ? 0 : x * op_infinity();
    return op_scaled(1 + op_series(x - k * 0.6931471803691238 - k * 1.9082149292705877e-10), k);
}

static double op_expm1(double x) { return op_absolute(x) < 0.5 ? op_series(x) : op_exp(x) - 1; }

static double op_log2(double x)
{
    double power, z, sum = 0;
    if (!(x > 0 && x < op_infinity())) return x < 0 ? op_undefined() : x == 0 ? -op_infinity() : x;
    x = op_split(x, &power);
    z = (x - 1) / (x + 1);
    for (int k = 23; k > 0; k -= 2) sum = 1. / k + sum * z * z;
    return power + 2 * z * sum / 0.6931471805599453;
}

static double op_log(double x) { return op_log2(x) * 0.6931471805599453; }

static double op_log10(double x) { return op_log2(x) * 0.3010299956639812; }

static double op_log1p(double x)
{
    volatile double sum = 1 + x;
    return sum == 1 ? x : x > 1 ? op_log(sum) : op_log(sum) * x / (sum - 1);
}

static double op_power(double a, double b)
{
    double size = b == 0 || op_absolute(a) == 1 ? 1 : op_exp(b * op_log(op_absolute(a)));
    if (!op_has_minus(a)) return size;
    return b != op_floor(b) && a != 0 && a != -op_infinity() ? op_undefined() : op_remainder(b, 2) == 1 ? -size : size;
}

static double op_cbrt(double x) { return x == 0 ? x : op_sign(x) * op_power(op_absolute(x), 1. / 3); }

static double op_wave(double x, int quarters) /* sin(x + quarters pi / 2) */
{
    if (op_absolute(x) > 1e6) x = op_remainder(x, 6.283185307179586); /* as exact as x itself */
    double k = op_rint(x / 1.5707963267948966), turn = op_remainder(k + quarters, 4), sum = 1;
    int even = turn == 1 || turn == 3;
    x = x - k * 1.5707963267341256 - k * 6.077100506303966e-11 - k * 2.0222662487959506e-21;
    for (int n = 19 - even; n > 1; n -= 2) sum = 1 - sum * x * x / (n * (n - 1));
    return (turn < 2 ? sum : -sum) * (even ? 1 : x);
}

static double op_sin(double x) { return x == 0 ? x : op_wave(x, 0); }

static double op_cos(double x) { return op_wave(x, 1); }

static double op_tan(double x) { return op_sin(x) / op_cos(x); }

static double op_arctan(double x)
{
    double z = op_absolute(x) > 1 ? 1 / x : x, sum = 0;
    for (int k = 0; k < 2; k++) z /= 1 + op_sqrt(1 + z * z); /* halves the angle */
    for (int k = 25; k > 0; k -= 2) sum = 1. / k - sum * z * z;
    return op_absolute(x) > 1 ? op_sign(x) * 1.5707963267948966 - 4 * z * sum : 4 * z * sum;
}

static double op_arctan2(double y, double x)
{
    double rise = op_absolute(y), run = op_absolute(x);
    double angle = op_arctan(rise == run ? rise > 0 : rise / run);
    angle = op_has_minus(x) ? 3.141592653589793 - angle : angle;
    return op_has_minus(y) ? -angle : angle;
}

static double op_arcsin(double x) { return op_arctan2(x, op_sqrt((1 - x) * (1 + x))); }

static double op_arccos(double x) { return op_arctan2(op_sqrt((1 - x) * (1 + x)), x); }

static double op_sinh(double x) { return (op_expm1(x) - op_expm1(-x)) / 2; }

static double op_cosh(double x) { return (op_exp(x) + op_exp(-x)) / 2; }

static double op_tanh(double x)
{
    double fall = op_expm1(-2 * op_absolute(x));
    return x == 0 ? x : -op_sign(x) * fall / (2 + fall);
}

static double op_arcsinh(double x)
{
    double size = op_absolute(x);
    if (size > 1e9) return op_sign(x) * (op_log(size) + 0.6931471805599453);
    return x == 0 ? x : op_sign(x) * op_log1p(size + x * x / (1 + op_sqrt(1 + x * x)));
}

static double op_arccosh(double x) { return op_log1p(x - 1 + op_sqrt(x - 1) * op_sqrt(x + 1)); }

static double op_arctanh(double x) { return (op_log1p(x) - op_log1p(-x)) / 2; }

static long op_piece(double x, const double *curve, long knots) /* the last knot up to x, or -1 */
{
    long below = -1, above = knots;
    while (above - below > 1) {
        long middle = (below + above) / 2;
        *(curve[middle] <= x ? &below : &above) = middle;
    }
    return below;
}

static double op_interp_slope(double x, const double *curve, long knots)
{
    long k = op_piece(x, curve, knots);
    if (k < 0 || k == knots - 1) return 0;
    return (curve[knots + k + 1] - curve[knots + k]) / (curve[k + 1] - curve[k]);
}

static double op_interp(double x, const double *curve, long knots)
{
    long k = op_piece(x, curve, knots);
    if (x != x || k < 0 || k == knots - 1) return x != x ? x : curve[knots + (k < 0 ? 0 : k)];
    return curve[knots + k] + op_interp_slope(x, curve, knots) * (x - curve[k]);
}

static double op_take(double at, const double *table, long entries)
{
    return table[at >= entries ? entries - 1 : at > 0 ? (long)at : 0];
}

static double op_take_tiled(double at, const double *tiles, long entries, const long *places, long size)
{
    long k = at >= entries ? entries - 1 : at > 0 ? (long)at : 0;
    return tiles[places[k / size] * size + k % size];
}
