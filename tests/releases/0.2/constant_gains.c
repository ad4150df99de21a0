/* A user's program, written against release 0.2's export of each design here that has a constant gain.
 * What it printed then is in constant_gains.txt. */
#include "show.h"

#include "constrained.h"
#include "delayed.h"
#include "deviations.h"
#include "given.h"
#include "lmi.h"
#include "placed.h"
#include "reduced.h"
#include "swinging.h"
#include "tabulated.h"
#include "tank.h"
#include "unknown.h"

/* Eight samples around this level: whole, with one reading missing, with none, and split into their two calls. */
#define RUN(name, NAME, level) \
    do { \
        name##_real y[NAME##_NY], u[NAME##_NU], estimate[NAME##_NX]; \
        for (int k = 0; k < 8; ++k) { \
            for (int j = 0; j < NAME##_NY; ++j) y[j] = (name##_real)(level + 0.3 * sin(k + 2 * j + 1)); \
            u[0] = (name##_real)(1 + 0.5 * cos(k)); \
            if (k == 2) y[0] = NAN; \
            if (k < 7) name##_step(&state, k == 4 ? 0 : y, u, estimate); \
        } \
        SHOW(name##_real, estimate); \
        name##_correct(&state, y, u); \
        SHOW(name##_real, state.estimate); \
        name##_predict(&state, u); \
        SHOW(name##_real, state.estimate); \
    } while (0)

/* What every export has: its sizes, its gains, both kinds of start, and a model that the user has changed. */
#define COMMON(name, NAME, level) \
    name##_state state; \
    name##_model model; \
    name##_real start[NAME##_NX] = {(name##_real)0.25}; \
    SHOW_ALL(name, NAME##_NX, NAME##_NU, NAME##_NY, NAME##_SAMPLE_TIME, sizeof(name##_real)); \
    name##_init(&state, 0); \
    SHOW(name##_real, state.estimate); \
    RUN(name, NAME, level); \
    model = *state.model; \
    SHOW(name##_real, model.now); \
    SHOW(name##_real, model.ahead); \
    NAMES(state.pending[0]); \
    name##_init(&state, start); \
    RUN(name, NAME, level); \
    name##_init(&state, start); \
    model.now[0][0] /= 2; \
    model.ahead[0][0] /= 2; \
    state.model = &model; \
    RUN(name, NAME, level)

#define SHOW_PLANT(name) \
    SHOW(name##_real, model.A); \
    SHOW(name##_real, model.B); \
    SHOW(name##_real, model.C); \
    SHOW(name##_real, model.D)

#define CONTROL(name, NAME) \
    do { \
        name##_real u[NAME##_NU]; \
        name##_control(&state, u); \
        SHOW(name##_real, u); \
    } while (0)

static void placed(void)
{
    double p[PLACED_NP];
    COMMON(placed, PLACED, 0.5);
    SHOW_ALL(positions, PLACED_X_position, PLACED_X_speed, PLACED_U_force, PLACED_Y_laser, PLACED_P_k, PLACED_NP);
    SHOW_PLANT(placed);
    SHOW(placed_real, model.K);
    SHOW(double, placed_nominal);
    NAMES(model.A_rest[1]);
    NAMES(state.carry[1]);
    CONTROL(placed, PLACED);
    p[PLACED_P_k] = 7;
    SHOW_ALL(inside, placed_schedule(p, &model));
    p[PLACED_P_k] = 9;
    SHOW_ALL(outside, placed_schedule(p, &model));
    SHOW_PLANT(placed);
    SHOW(placed_real, model.K);
    RUN(placed, PLACED, 0.5);
    CONTROL(placed, PLACED);
}

static void tabulated(void)
{
    double p[TABULATED_NP] = {[TABULATED_P_a] = 2.7};
    COMMON(tabulated, TABULATED, 0.5);
    SHOW_ALL(positions, TABULATED_X_x1, TABULATED_U_u1, TABULATED_Y_y1);
    SHOW(double, tabulated_nominal);
    SHOW_ALL(inside, tabulated_schedule(p, &model));
    SHOW_PLANT(tabulated);
    SHOW(tabulated_real, model.now);
    SHOW(tabulated_real, model.K);
    RUN(tabulated, TABULATED, 0.5);
    CONTROL(tabulated, TABULATED);
}

static void tank(void)
{
    double p[TANK_NP] = {[TANK_P_c] = 0.55};
    COMMON(tank, TANK, 4);
    SHOW_ALL(positions, TANK_X_h, TANK_X_q, TANK_U_pump, TANK_Y_level);
    SHOW_ALL(point, TANK_X0_h, TANK_X0_q, TANK_U0_pump, TANK_Y0_level);
    SHOW(double, tank_nominal);
    CONTROL(tank, TANK);
    SHOW_ALL(inside, tank_schedule(p, &model));
    SHOW_PLANT(tank);
    SHOW(tank_real, model.drift);
    SHOW(tank_real, model.offset);
    SHOW(tank_real, model.K);
    SHOW(tank_real, model.feedforward);
    RUN(tank, TANK, 4);
    CONTROL(tank, TANK);
}

static void deviations(void)
{
    COMMON(deviations, DEVIATIONS, 0.5);
    SHOW_ALL(states, DEVIATIONS_X_s, DEVIATIONS_X_v, DEVIATIONS_X_tachometer_bias);
    SHOW_ALL(signals, DEVIATIONS_U_thrust, DEVIATIONS_Y_odometer, DEVIATIONS_Y_tachometer);
    SHOW_ALL(states_there, DEVIATIONS_X0_s, DEVIATIONS_X0_v, DEVIATIONS_X0_tachometer_bias);
    SHOW_ALL(signals_there, DEVIATIONS_U0_thrust, DEVIATIONS_Y0_odometer, DEVIATIONS_Y0_tachometer);
    SHOW_PLANT(deviations);
    SHOW(deviations_real, model.drift);
    SHOW(deviations_real, model.offset);
}

static void given(void)
{
    COMMON(given, GIVEN, 0.5);
    SHOW_ALL(positions, GIVEN_X_x1, GIVEN_X_x2, GIVEN_U_u1, GIVEN_Y_y1);
    SHOW_PLANT(given);
    SHOW_ALL(phase, state.phase);
    state.phase = 0;
    state.estimate[GIVEN_X_x2] = 2;
    RUN(given, GIVEN, 0.5);
}

static void delayed(void)
{
    COMMON(delayed, DELAYED, 0.5);
    SHOW_ALL(positions, DELAYED_X_x1, DELAYED_X_x2, DELAYED_U_u1, DELAYED_Y_near, DELAYED_Y_far);
    SHOW_PLANT(delayed);
    NAMES(state.past[0]);
    NAMES(state.delayed[0]);
    NAMES(state.readings[0]);
}

static void swinging(void)
{
    COMMON(swinging, SWINGING, 0.5);
    SHOW_ALL(positions, SWINGING_X_theta, SWINGING_X_theta_dot, SWINGING_U_torque, SWINGING_Y_gyro);
    NAMES(state.carry[1]);
}

static void lmi(void)
{
    COMMON(lmi, LMI, 0.5);
    SHOW_ALL(positions, LMI_X_x, LMI_X_x_dot, LMI_U_u, LMI_Y_y);
}

static void reduced(void)
{
    COMMON(reduced, REDUCED, 0.5);
    SHOW_ALL(positions, REDUCED_X_theta, REDUCED_X_omega__1, REDUCED_X_omega_1, REDUCED_U_u1, REDUCED_Y_theta);
    SHOW_PLANT(reduced);
    CONTROL(reduced, REDUCED);
}

static void constrained(void)
{
    COMMON(constrained, CONSTRAINED, 0.5);
    SHOW_ALL(positions, CONSTRAINED_X_x1, CONSTRAINED_X_x2, CONSTRAINED_U_u1, CONSTRAINED_Y_y1, CONSTRAINED_Y_y2);
    SHOW_PLANT(constrained);
    printf("updates %d cap_hits %lu\n", state.updates, state.cap_hits);
}

static void unknown(void)
{
    COMMON(unknown, UNKNOWN, 0.5);
    SHOW_ALL(states, UNKNOWN_X_omega, UNKNOWN_X_current, UNKNOWN_X_fault, UNKNOWN_X_load);
    SHOW_ALL(signals, UNKNOWN_U_v, UNKNOWN_Y_tachometer, UNKNOWN_Y_ammeter);
    SHOW_PLANT(unknown);
    SHOW(unknown_real, model.direct);
    SHOW(unknown_real, model.lagged);
    NAMES(state.held[1]);
}

int main(void)
{
    placed();
    tabulated();
    tank();
    deviations();
    given();
    delayed();
    swinging();
    lmi();
    reduced();
    constrained();
    unknown();
    return 0;
}
