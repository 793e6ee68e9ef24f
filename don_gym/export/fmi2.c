/*
 * The FMI 2.0 co-simulation interface of a model or a controller that don_gym has exported.
 *
 * Every variable is a Real, and its value reference is its place in Snapshot.values. All that is particular to
 * this FMU is in fmi2_variables.h. Define DON_GYM_NO_FMI_HEADERS to build a shared library without the
 * standard's own headers.
 */

#include <stdlib.h>
#include <string.h>

#include "fmi2_variables.h"

#ifndef DON_GYM_NO_FMI_HEADERS
#include "fmi2Functions.h"
#define EXPORTED
#else
typedef void *fmi2Component, *fmi2FMUstate;
typedef unsigned int fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean, fmi2StatusKind;
typedef const char *fmi2String;
typedef char fmi2Byte;
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef struct {
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#if defined _WIN32 || defined __CYGWIN__
#define EXPORTED __declspec(dllexport)
#elif defined __GNUC__
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif
#endif

/* All that changes in a simulation. It holds no pointer, so saving it is copying it. */
typedef struct {
    char guid[sizeof GUID];
    Memory memory;
    double values[VARIABLES];
    double elapsed; /* seconds since a sampled block last ran */
    int initialized, has_run;
} Snapshot;

typedef struct {
    Snapshot now;
    fmi2CallbackFunctions host;
    char name[];
} Instance;

static fmi2Status fail(fmi2Component c, const char *message)
{
    Instance *self = c;
    if (self && self->host.logger)
        self->host.logger(self->host.componentEnvironment, self->name, fmi2Error, "logStatusError", message);
    return fmi2Error;
}

static Snapshot *now(fmi2Component c) { return &((Instance *)c)->now; }

/* Life cycle */

EXPORTED const char *fmi2GetTypesPlatform(void) { return "default"; }

EXPORTED const char *fmi2GetVersion(void) { return "2.0"; }

EXPORTED fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String categories[])
{
    (void)c, (void)on, (void)n, (void)categories; /* only errors are logged, and they always are */
    return fmi2OK;
}

EXPORTED fmi2Status fmi2Reset(fmi2Component c)
{
    memset(now(c), 0, sizeof(Snapshot));
    memcpy(now(c)->guid, GUID, sizeof GUID);
    memcpy(now(c)->values, starts, sizeof starts);
    reset(&now(c)->memory);
    return fmi2OK;
}

EXPORTED fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                       const fmi2CallbackFunctions *host, fmi2Boolean visible, fmi2Boolean logs)
{
    Instance *self = name && host ? calloc(1, sizeof(Instance) + strlen(name) + 1) : NULL;
    (void)resources, (void)visible, (void)logs;
    if (!self)
        return NULL;
    self->host = *host;
    memcpy(self->name, name, strlen(name) + 1);
    if (type == fmi2CoSimulation && guid && !strcmp(guid, GUID)) {
        fmi2Reset(self);
        return self;
    }
    fail(self, type == fmi2CoSimulation ? "The GUID is not this FMU's." : "This FMU is for co-simulation only.");
    free(self);
    return NULL;
}

EXPORTED void fmi2FreeInstance(fmi2Component c) { free(c); }

EXPORTED fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                                        fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    (void)c, (void)has_tolerance, (void)tolerance, (void)start, (void)has_stop, (void)stop;
    return fmi2OK;
}

/* Until the simulation starts, a sampled block shows what its first run would give. Nothing is remembered. */
static void preview(Snapshot *s)
{
    if (SAMPLE_TIME >= 0 && !s->initialized) {
        Snapshot trial = *s;
        advance(&trial.memory, 0, trial.values);
        for (int i = 0; i < VARIABLES; ++i)
            if (settable[i] == NEVER)
                s->values[i] = trial.values[i];
    }
}

EXPORTED fmi2Status fmi2EnterInitializationMode(fmi2Component c)
{
    return now(c)->initialized ? fail(c, "Call fmi2Reset before initializing again.") : fmi2OK;
}

EXPORTED fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    preview(now(c));
    now(c)->initialized = 1;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2Terminate(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

/*
 * A model moves to the end of the step. A sampled block, which is a controller or an estimator, runs at the
 * start of the step, and its outputs hold until it next runs.
 */
EXPORTED fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_rollback)
{
    Snapshot *s = now(c);
    int refused = 0;
    (void)t, (void)no_rollback;
    if (!s->initialized)
        return fail(c, "Call fmi2ExitInitializationMode before the first step.");
    if (!(h >= 0) || !isfinite(h))
        return fail(c, "The communication step must be finite and not negative.");
#if SAMPLE_TIME < 0
    refused = advance(&s->memory, h, s->values);
#else
    /* The slack allows for rounding in the sum of the steps. */
    if (!s->has_run || s->elapsed >= s->values[SAMPLE_TIME] * (1 - 1e-9)) {
        refused = advance(&s->memory, s->elapsed, s->values);
        if (!refused)
            s->has_run = 1, s->elapsed = 0;
    }
    if (!refused)
        s->elapsed += h;
#endif
    return refused ? fail(c, "An input or a result is not finite, or the step is wildly long.") : fmi2OK;
}

/* Variables */

EXPORTED fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real value[])
{
    preview(now(c));
    for (size_t i = 0; i < n; ++i) {
        if (vr[i] >= VARIABLES)
            return fail(c, "There is no variable with that value reference.");
        value[i] = now(c)->values[vr[i]];
    }
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, const fmi2Real value[])
{
    for (size_t i = 0; i < n; ++i) {
        if (vr[i] >= VARIABLES)
            return fail(c, "There is no variable with that value reference.");
        if (settable[vr[i]] == NEVER || (settable[vr[i]] == AT_START && now(c)->initialized))
            return fail(c, "Only inputs can be set, and before the simulation starts also states and parameters.");
        now(c)->values[vr[i]] = value[i];
    }
    return fmi2OK;
}

#define NO_VARIABLES(function, type)                                                                     \
    EXPORTED fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t n, type value[]) \
    {                                                                                                    \
        (void)vr, (void)value;                                                                           \
        return n ? fail(c, "Every variable of this FMU is a Real.") : fmi2OK;                            \
    }

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

/* Saving and restoring */

static fmi2Status keep(fmi2Component c, const void *snapshot, fmi2FMUstate *state)
{
    if (!*state && !(*state = malloc(sizeof(Snapshot))))
        return fail(c, "Out of memory.");
    memcpy(*state, snapshot, sizeof(Snapshot));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) { return keep(c, now(c), state); }

EXPORTED fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    if (!state)
        return fail(c, "The state is null.");
    memcpy(now(c), state, sizeof(Snapshot));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    (void)c;
    if (state)
        free(*state), *state = NULL;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    (void)c, (void)state;
    *size = sizeof(Snapshot);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    if (!state || size < sizeof(Snapshot))
        return fail(c, "The state is null, or the buffer is too small for it.");
    memcpy(bytes, state, sizeof(Snapshot));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                            fmi2FMUstate *state)
{
    if (size != sizeof(Snapshot) || memcmp(bytes, GUID, sizeof GUID))
        return fail(c, "These bytes are not a state of this FMU.");
    *state = NULL; /* importers need not clear it, so it cannot be reused */
    return keep(c, bytes, state);
}

/* What the standard demands, and modelDescription.xml does not offer */

EXPORTED fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference of[], size_t n,
                                                 const fmi2ValueReference by[], size_t m, const fmi2Real seed[],
                                                 fmi2Real result[])
{
    (void)of, (void)n, (void)by, (void)m, (void)seed, (void)result;
    return fail(c, "This FMU gives no directional derivatives.");
}

EXPORTED fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                                const fmi2Integer order[], const fmi2Real value[])
{
    (void)vr, (void)order, (void)value;
    return n ? fail(c, "This FMU holds its inputs over a step.") : fmi2OK;
}

EXPORTED fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                                 const fmi2Integer order[], fmi2Real value[])
{
    (void)vr, (void)order, (void)value;
    return n ? fail(c, "This FMU gives no output derivatives.") : fmi2OK;
}

EXPORTED fmi2Status fmi2CancelStep(fmi2Component c) { return fail(c, "A step is never pending."); }

#define NO_STATUS(function, type)                                                          \
    EXPORTED fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) \
    {                                                                                      \
        (void)c, (void)kind, (void)value;                                                  \
        return fmi2Discard;                                                                \
    }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
