// Runs a launch on one core. Where a kernel has barriers, each thread of a block is a coroutine.
#undef _FORTIFY_SOURCE  // it forbids jumping to another stack
#include <setjmp.h>
#include <ucontext.h>

struct Place { unsigned x, y, z; };
extern "C" {
Place threadIdx, blockIdx, blockDim, gridDim;
char mock_lanes[1024][16];
}

enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };

static struct Thread {
    State state;
    bool has_started;
    jmp_buf place;
    alignas(64) char stack[1 << 15];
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

// Until none of its threads can go on without the other warps.
static void run_warp(unsigned first, unsigned end) {
    for (bool any = true; any;) {
        any = false;
        for (unsigned number = first; number < end; ++number) {
            if (threads[number].state > AT_WARP_BARRIER) continue;
            any = true;
            resume(number);
        }
    }
}

static void run_block(unsigned size) {
    for (unsigned number = 0; number < size; ++number) threads[number].state = READY;
    for (bool any = true; any;) {
        for (unsigned first = 0; first < size; first += 32) run_warp(first, first + 32 < size ? first + 32 : size);
        any = false;
        for (unsigned number = 0; number < size; ++number) {
            if (threads[number].state != AT_BLOCK_BARRIER) continue;
            any = true;
            threads[number].state = READY;
        }
    }
}

extern "C" void mock_barrier(bool whole_block) { pause_as(whole_block ? AT_BLOCK_BARRIER : AT_WARP_BARRIER); }

extern "C" void mock_launch(void (*function)(void**), void** given, unsigned blocks, unsigned size, bool has_barriers) {
    kernel = function;
    arguments = given;
    gridDim = {blocks, 1, 1};
    blockDim = {size, 1, 1};
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        if (has_barriers) run_block(size);
        else for (threadIdx.x = 0; threadIdx.x < size; ++threadIdx.x) kernel(arguments);
    }
}
