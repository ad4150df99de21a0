/* A user's program, written against release 0.2's export of the two extended Kalman filters here.
 * What it printed then is in filters.txt. */
#include "show.h"

#include "heading.h"
#include "rotor.h"

#define SHOW_FILTER(name, NAME) \
    do { \
        name##_real P[NAME##_NX * NAME##_NX]; \
        name##_covariance(&state, P); \
        SHOW(name##_real, state.estimate); \
        SHOW(name##_real, P); \
        printf("rejections %lu %lu\n", state.rejections[0], state.rejections[1]); \
    } while (0)

#define SHOW_INNOVATION(name) \
    SHOW(name##_real, state.innovation); \
    SHOW(name##_real, state.innovation_variance)

static void heading(void)
{
    heading_state state;
    heading_real y[HEADING_NY] = {[HEADING_Y_compass] = -3.1, [HEADING_Y_log] = 1.2};
    heading_real u[HEADING_NU] = {[HEADING_U_turn] = 0.5, [HEADING_U_push] = 0.2};
    heading_real start[HEADING_NX] = {[HEADING_X_psi] = 1, [HEADING_X_v] = 0.5};
    heading_real estimate[HEADING_NX];
    SHOW_ALL(sizes, HEADING_NX, HEADING_NU, HEADING_NY, HEADING_SAMPLE_TIME, sizeof(heading_real));

    heading_init(&state, 0);
    SHOW_FILTER(heading, HEADING);
    SHOW_ALL(across_the_wrap, heading_step(&state, y, u, estimate));
    SHOW(heading_real, estimate);
    SHOW_INNOVATION(heading);
    SHOW_FILTER(heading, HEADING);

    y[HEADING_Y_compass] = 0;
    SHOW_ALL(beyond_the_gate, heading_correct(&state, y, u));
    SHOW_INNOVATION(heading);
    SHOW_ALL(predicted, heading_predict(&state, u));
    SHOW_FILTER(heading, HEADING);

    y[HEADING_Y_compass] = NAN;
    y[HEADING_Y_log] = 1.8;
    for (int k = 0; k < 6; ++k) SHOW_ALL(at_the_limit, heading_step(&state, y, u, estimate), estimate[HEADING_X_v]);
    SHOW(heading_real, state.innovation);
    SHOW_ALL(no_outputs, heading_step(&state, 0, u, estimate));
    SHOW_ALL(uneven, heading_advance(&state, u, 0.35));
    SHOW_FILTER(heading, HEADING);

    u[HEADING_U_push] = NAN;
    SHOW_ALL(undone, heading_step(&state, y, u, estimate));
    SHOW_ALL(undone, heading_predict(&state, u));
    SHOW_ALL(undone, heading_advance(&state, u, 0.1));
    SHOW_FILTER(heading, HEADING);

    u[HEADING_U_push] = 0;
    y[HEADING_Y_compass] = 1.2;
    y[HEADING_Y_log] = 0.4;
    heading_init(&state, start);
    state.Ut[1][0] = 0.5;
    state.D[HEADING_X_v] = 0.1;
    SHOW_FILTER(heading, HEADING);
    SHOW_ALL(own_covariance, heading_step(&state, y, u, estimate));
    SHOW(heading_real, state.Ut[1][0]);
    SHOW(heading_real, state.D);
    SHOW_FILTER(heading, HEADING);
}

static void rotor(void)
{
    rotor_state state;
    rotor_real y[ROTOR_NY], estimate[ROTOR_NX];
    SHOW_ALL(sizes, ROTOR_NX, ROTOR_NU, ROTOR_NY, ROTOR_SAMPLE_TIME, sizeof(rotor_real));
    SHOW_ALL(positions, ROTOR_X_c, ROTOR_X_s, ROTOR_X_w);
    rotor_init(&state, 0);
    for (int k = 0; k < 12; ++k) {
        const double angle = 0.08 * k + (k > 8); /* a jump, to which the filter adapts */
        y[ROTOR_Y_east] = (rotor_real)cos(angle);
        y[ROTOR_Y_north] = (rotor_real)sin(angle);
        if (rotor_step(&state, y, 0, estimate)) printf("undone\n");
    }
    SHOW(rotor_real, estimate);
    SHOW(rotor_real, state.excess);
    SHOW_INNOVATION(rotor);
    SHOW_ALL(corrected, rotor_correct(&state, y, 0));
    SHOW_ALL(predicted, rotor_predict(&state, 0));
    SHOW_ALL(uneven, rotor_advance(&state, 0, 0.02f));
    SHOW_FILTER(rotor, ROTOR);
    SHOW(rotor_real, state.D);
    NAMES(state.Ut[2][2]);
    NAMES(state.D_carry[2]);
    NAMES(state.carry[2]);
    y[ROTOR_Y_east] = INFINITY;
    SHOW_ALL(infinite_reading, rotor_correct(&state, y, 0));
    SHOW_FILTER(rotor, ROTOR);
}

int main(void)
{
    heading();
    rotor();
    return 0;
}
