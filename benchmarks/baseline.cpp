// Every kernel family as a scalar C++ program on the standard library's generator.
//
//     baseline FAMILY [INNER]
//
// prints the CPU nanoseconds of one inner sample or time step, the best of several runs.

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <ctime>
#include <functional>
#include <map>
#include <random>
#include <string>

namespace {

std::mt19937_64 engine(1);
std::normal_distribution<double> law;
volatile double sink;  // keeps results alive
int inner;

double normal() { return law(engine); }
double positive(double x) { return std::max(x, 0.0); }

// Each family does about a million samples or steps, and returns how many.
constexpr int kWork = 1 << 20, kSteps = 64;

template <class Scenario, class Loss>
double inner_mean(Scenario scenario, Loss loss, int count) {
    const auto y = scenario();
    double total = 0;
    for (int k = 0; k < count; ++k) total += loss(y);
    return total / count;
}

template <class Scenario, class Loss>
double var_chain(Scenario scenario, Loss loss, double xi, double gain, double alpha) {
    const int count = std::max(inner, 1), iterations = kWork / count;
    const double odds = 1 / (1 - alpha);
    for (int n = 1; n <= iterations; ++n)
        xi -= gain / (100 + n) * (1 - (inner_mean(scenario, loss, count) >= xi) * odds);
    sink = xi;
    return iterations * count;
}

template <class Scenario, class Loss>
double tail_probability(Scenario scenario, Loss loss, double threshold) {
    const int scenarios = kWork / 8 / inner;
    int hits = 0;
    for (int n = 0; n < scenarios; ++n) hits += inner_mean(scenario, loss, inner) > threshold;
    sink = hits;
    return scenarios * inner;
}

double option_scenario() { return std::sqrt(0.5) * normal(); }

double option_loss(double y) {
    const double x = y + std::sqrt(0.5) * normal();
    return x * x - 1;
}

double option() {
    if (inner == 0) return var_chain(option_scenario, [](double y) { return y * y - 0.5; }, 2, 1, 0.975);
    return var_chain(option_scenario, option_loss, 2, 1, 0.975);
}

double growth(double time) { return std::exp(0.2 * std::sqrt(time) * normal() - 0.02 * time); }

double swap() {
    const auto loss = [](double y) {
        const double a = y * growth(83 / 360.), b = a * growth(0.25), c = b * growth(0.25);
        return 2468.0 * (a - 1) + 2530.5 * (b - 1) + 2594.5 * (c - 1);
    };
    return var_chain([] { return growth(7 / 360.); }, loss, 220, 200, 0.85);
}

double put() {
    const auto loss = [](double y) { return positive(95 - y * std::exp(0.1 * normal())); };
    return var_chain([] { return 100 * std::exp(0.1 * normal()); }, loss, 16, 3, 0.99);
}

// A coupled pair on 128 inner samples, doubled up to twice while the fine one is near its iterate.
double refined() {
    double fine = 2, coarse = 2, drawn = 0;
    for (int n = 1; drawn < kWork; ++n) {
        const double y = option_scenario(), gamma = 0.09 / (10000 + n);
        const double band = 3 * std::pow(0.09 / std::pow(10000 + n, 0.95), -1 / 11.);
        double total = 0, squares = 0, before = 0, x = 0;
        int count = 0;
        for (int size = 64; size <= 512; size *= 2) {
            for (; count < size; ++count) {
                const double loss = option_loss(y);
                total += loss, squares += loss * loss;
            }
            before = x, x = total / count;
            const double sd = std::sqrt(squares / count - x * x);
            if (size > 64 && std::abs(x - fine) >= band * sd * std::pow(size, -0.41)) break;
        }
        fine -= gamma * (1 - (x >= fine) * 40), coarse -= gamma * (1 - (before >= coarse) * 40);
        drawn += count;
    }
    sink = fine - coarse;
    return drawn;
}

double alm() {
    using Books = std::array<double, 2>;
    const auto year = [](Books y, double drift, double lapse) {
        const double gain = drift - 0.5 * 0.15 * 0.15 + 0.15 * normal();
        const double reserve = y[1] * (1 + positive(0.85 * gain));
        return Books{y[0] * std::exp(gain) - lapse * reserve, (1 - lapse) * reserve};
    };
    const auto loss = [&](Books y) {
        for (int t = 0; t < 9; ++t) y = year(y, 0.05, t < 8 ? 0.02 : 1);
        return -166.25 - std::exp(-0.45) * y[0];
    };
    return tail_probability([&] { return year({1000, 1000}, 0.08, 0.02); }, loss, 252.76);
}

double vasicek() {
    struct Books { double assets, account, rate, capital, discount; };
    const auto year = [](Books y) {
        constexpr double reversion = 0.1449, level = 0.0364 + 0.5061 * 0.006 / reversion;
        const double kept = std::exp(-reversion), shared = (1 - kept) / reversion;
        const double own = std::sqrt(0.5 * shared * (1 + kept) - shared * shared), a = normal();
        const double rate = level + (y.rate - level) * kept + 0.006 * (shared * a + own * normal());
        const double interest = level + (y.rate - rate + 0.006 * a) * (1 / reversion);
        const double shock = -0.0597 * a + std::sqrt(1 - 0.0597 * 0.0597) * normal();
        const double grown = y.assets * std::exp(interest - 0.5 * 0.0428 * 0.0428 + 0.0428 * shock);
        const double earnings = 0.5 * (grown - y.assets);
        const double credit = std::max(0.035 * y.account, 0.9 * earnings);
        const double flow = positive(earnings - credit) - positive(y.account + credit - grown);
        const double discount = y.discount * std::exp(-interest);
        return Books{grown - flow, y.account + credit, rate, y.capital + discount * flow, discount};
    };
    const auto loss = [&](Books y) {
        for (int t = 0; t < 9; ++t) y = year(y);
        return 1876.59 - y.capital - y.discount * (y.assets - y.account);
    };
    return tail_probability([&] { return year({11000, 10000, 0.0419, 0, 1}); }, loss, 620);
}

// The growth of a geometric Brownian motion on a fine grid and on one `ratio` times as coarse.
struct Pair { double fine, coarse; };

template <bool kMilstein>
double factor(double vol, double h, double dw) {
    return 1 + 0.05 * h + vol * dw + (kMilstein ? 0.5 * vol * vol * (dw * dw - h) : 0);
}

template <bool kMilstein>
Pair paths(Pair vol, int steps, int ratio) {
    const double h = 1.0 / steps, root = std::sqrt(h);
    Pair x{1, 1};
    for (int n = 0; n < steps / ratio; ++n) {
        double whole = 0;
        for (int k = 0; k < ratio; ++k) {
            const double dw = root * normal();
            x.fine *= factor<kMilstein>(vol.fine, h, dw), whole += dw;
        }
        x.coarse *= factor<kMilstein>(vol.coarse, ratio * h, whole);
    }
    return x;
}

double first_level() {
    double total = 0;
    for (int n = 0; n < kWork; ++n) total += positive(100 * factor<false>(0.4, 1, normal()) - 100);
    sink = total;
    return kWork;
}

double euler() {
    double total = 0;
    for (int n = 0; n < kWork / kSteps; ++n) {
        const Pair x = paths<false>({0.4, 0.4}, kSteps, 2);
        total += positive(x.fine - 1) - positive(x.coarse - 1);
    }
    sink = total;
    return 1.5 * kWork;
}

double two_factors() {
    const double h = 1.0 / kSteps, root = std::sqrt(h);
    double total = 0;
    for (int n = 0; n < kWork / kSteps; ++n) {
        Pair x{1, 1}, y{1, 1};
        for (int step = 0; step < kSteps / 2; ++step) {
            double sum_x = 0, sum_y = 0;
            for (int k = 0; k < 2; ++k) {
                const double dx = root * normal(), dy = 0.5 * dx + std::sqrt(0.75) * root * normal();
                x.fine *= factor<false>(0.3, h, dx), y.fine *= factor<false>(0.4, h, dy);
                sum_x += dx, sum_y += dy;
            }
            x.coarse *= factor<false>(0.3, 2 * h, sum_x), y.coarse *= factor<false>(0.4, 2 * h, sum_y);
        }
        total += positive(std::max(x.fine, y.fine) - 1) - positive(std::max(x.coarse, y.coarse) - 1);
    }
    sink = total;
    return 1.5 * kWork;
}

double strike_chains() {
    Pair strike{100, 100};
    for (int n = 1; n <= kWork / kSteps; ++n) {
        const Pair x = paths<false>({0.4, 0.4}, kSteps, 2);
        strike.fine -= 3.0 / (20 + n) * (18.02 - 0.951 * positive(100 * x.fine - strike.fine));
        strike.coarse -= 3.0 / (20 + n) * (18.02 - 0.951 * positive(100 * x.coarse - strike.coarse));
    }
    sink = strike.fine - strike.coarse;
    return 1.5 * kWork;
}

double step_volatility(double vol, double gamma, double price) {
    return std::clamp(vol - gamma * (0.951 * price - 0.6), 0.05, 0.5);
}

double volatility_chains() {
    Pair vol{0.1, 0.1};
    for (int n = 1; n <= kWork / kSteps; ++n) {
        const Pair x = paths<true>(vol, kSteps, 2);
        vol.fine = step_volatility(vol.fine, 0.4 / n, positive(10 * x.fine - 11));
        vol.coarse = step_volatility(vol.coarse, 0.4 / n, positive(10 * x.coarse - 11));
    }
    sink = vol.fine - vol.coarse;
    return 1.5 * kWork;
}

double mlrm() {
    double vol = 0.1, cost = 0;
    for (int n = 1; cost < kWork; ++n) {
        double price = 0;
        for (int steps = 4, level = 1; level == 1 || steps / 4 < n * n; steps *= 4, ++level) {
            const int count = static_cast<int>(std::ceil(n * n * n / std::pow(8, level)));
            for (int path = 0; path < count; ++path) {
                const Pair x = paths<true>({vol, vol}, steps, 4);
                price += (positive(10 * x.fine - 11) - (level > 1) * positive(10 * x.coarse - 11)) / count;
            }
            cost += count * (steps + (level > 1) * steps / 4.0);
        }
        vol = step_volatility(vol, 0.7 / n, price);
    }
    sink = vol;
    return cost;
}

// A call on a 9 x 9 grid of spots and volatilities, exactly (0) or on `inner` coupled steps, less
// its interpolation from the grid below.
double grid() {
    const double work = 81 * (inner ? 1.25 * inner : 1), h = 1.0 / std::max(inner, 1);
    const int samples = static_cast<int>(4 * kWork / work);
    double values[9][9], sums[2][9][9] = {}, dw[kSteps];
    for (int n = 0; n < samples; ++n) {
        for (int k = 0; k < std::max(inner, 1); ++k) dw[k] = std::sqrt(h) * normal();
        for (int i = 0; i < 9; ++i)
            for (int j = 0; j < 9; ++j) {
                const double spot = 80 + 5 * i, vol = 0.1 + 0.04 * j;
                Pair x{inner ? spot : spot * std::exp(0.05 - 0.5 * vol * vol + vol * dw[0]), inner ? spot : 0};
                for (int k = 0; k < inner; k += 4) {
                    for (int m = k; m < k + 4; ++m) x.fine *= factor<false>(vol, h, dw[m]);
                    x.coarse *= factor<false>(vol, 4 * h, dw[k] + dw[k + 1] + dw[k + 2] + dw[k + 3]);
                }
                values[i][j] = 0.951 * (positive(x.fine - 100) - positive(x.coarse - 100));
            }
        for (int i = 0; i < 9; ++i)
            for (int j = 0; j < 9; ++j) {
                const int a = i - i % 2, b = i + i % 2, c = j - j % 2, d = j + j % 2;
                const double gap = values[i][j] - (values[a][c] + values[a][d] + values[b][c] + values[b][d]) / 4;
                sums[0][i][j] += gap, sums[1][i][j] += gap * gap;
            }
    }
    for (const auto& table : sums)
        for (const auto& row : table)
            for (const double sum : row) sink = sum;
    return samples * work;
}

}  // namespace

int main(int count, char** arguments) {
    const std::map<std::string, std::function<double()>> families = {
        {"option", option},           {"swap", swap},
        {"put", put},                 {"refined", refined},
        {"alm", alm},                 {"vasicek", vasicek},
        {"first-level", first_level}, {"euler", euler},
        {"two-factors", two_factors}, {"strike-chains", strike_chains},
        {"mlrm", mlrm},               {"volatility-chains", volatility_chains},
        {"grid", grid},
    };
    if (count < 2 || !families.count(arguments[1])) return 2;
    inner = count > 2 ? std::stoi(arguments[2]) : 0;
    double best = INFINITY;
    for (int repeat = 0; repeat < 5; ++repeat) {
        const std::clock_t began = std::clock();
        const double work = families.at(arguments[1])();
        best = std::min(best, 1e9 * (std::clock() - began) / CLOCKS_PER_SEC / work);
    }
    std::printf("%g\n", best);
}
