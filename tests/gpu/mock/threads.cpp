// Runs a launch on one core. Where a kernel has barriers, each thread of a block is a coroutine.
// Threads run one after another up to their next barrier, in either order, so a missing barrier changes the result.
#undef _FORTIFY_SOURCE  // it forbids jumping to another stack
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

struct Place { unsigned x, y, z; };
extern "C" {
Place threadIdx, blockIdx, blockDim, gridDim;
alignas(64) char mock_shared[1 << 18];
bool mock_is_reversed;
}

enum Fault { NONE, PARTED_WARP, BEYOND_SHARED };
static Fault fault;

enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };

static struct Thread {
    State state;
    bool has_started;
    unsigned exchanges;
    jmp_buf place;
    alignas(64) char stack[1 << 16];
} threads[1024];

static jmp_buf scheduler;
static void (*kernel)(void**);
static void** arguments;

static void pause_as(State state) {
    Thread& own = threads[threadIdx.x];
    own.state = state;
    if (!_setjmp(own.place)) _longjmp(scheduler, 1);
}

static void run_kernels() {
    for (;;) {
        kernel(arguments);
        pause_as(DONE);
    }
}

// A context starts a thread on its own stack. After that, jumps are much quicker.
static void resume(unsigned number) {
    Thread& thread = threads[threadIdx.x = number];
    if (_setjmp(scheduler)) return;
    if (thread.has_started) _longjmp(thread.place, 1);
    thread.has_started = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {thread.stack, 0, sizeof thread.stack};
    makecontext(&context, run_kernels, 0);
    setcontext(&context);
}

static unsigned in_order(unsigned number, unsigned count) { return mock_is_reversed ? count - 1 - number : number; }

// Until none of its threads can go on without the other warps.
static void run_warp(unsigned first, unsigned count) {
    for (unsigned waiting = count; waiting;) {
        waiting = 0;
        for (unsigned turn = 0; turn < count; ++turn) {
            const unsigned number = first + in_order(turn, count);
            if (threads[number].state > AT_WARP_BARRIER) continue;
            resume(number);
            waiting += threads[number].state == AT_WARP_BARRIER;
        }
        if (waiting && waiting < count) fault = PARTED_WARP;
    }
}

static void run_block(unsigned size) {
    const unsigned warps = (size + 31) / 32;
    for (unsigned number = 0; number < size; ++number) threads[number].state = READY, threads[number].exchanges = 0;
    for (bool any = true; any;) {
        for (unsigned turn = 0; turn < warps; ++turn) {
            const unsigned first = 32 * in_order(turn, warps);
            run_warp(first, size - first < 32 ? size - first : 32);
        }
        any = false;
        for (unsigned number = 0; number < size; ++number) {
            if (threads[number].state != AT_BLOCK_BARRIER) continue;
            any = true;
            threads[number].state = READY;
        }
    }
}

extern "C" void mock_barrier(bool whole_block) { pause_as(whole_block ? AT_BLOCK_BARRIER : AT_WARP_BARRIER); }

// Two sets of slots take turns, so that a lane that is ahead does not overwrite what the others have yet to read.
extern "C" const char (*mock_exchange(const void* value, size_t size))[32] {
    static char slots[2][1024][32];
    char (*own)[32] = slots[threads[threadIdx.x].exchanges++ % 2];
    memcpy(own[threadIdx.x], value, size);
    pause_as(AT_WARP_BARRIER);
    return own + threadIdx.x / 32 * 32;
}

extern "C" int mock_launch(
    void (*function)(void**), void** given, unsigned blocks, unsigned size, unsigned shared, bool has_barriers)
{
    const unsigned guard = shared ? 4096 : 0;
    kernel = function;
    arguments = given;
    gridDim = {blocks, 1, 1};
    blockDim = {size, 1, 1};
    fault = NONE;
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = in_order(block, blocks);
        memset(mock_shared, 0xff, shared + guard);  // NaN, so that reading what was never written shows
        if (has_barriers) run_block(size);
        else for (unsigned turn = 0; turn < size; ++turn) threadIdx.x = in_order(turn, size), kernel(arguments);
        for (unsigned byte = shared; byte < shared + guard; ++byte)
            if (mock_shared[byte] != (char)0xff) fault = BEYOND_SHARED;
    }
    return fault;
}
