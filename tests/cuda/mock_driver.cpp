// The part of libcuda that hhcore calls. A module's image is the handle of a library that the emulator has loaded.

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#include <map>
#include <string>
#include <vector>

enum { SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_CONTEXT = 201, NOT_FOUND = 500, LAUNCH_FAILED = 719 };

struct Function {
    int (*launch)(const void*, int, int);
    unsigned max_shared_bytes;
};
struct Node {  // the start of CUDA_KERNEL_NODE_PARAMS
    Function* function;
    unsigned grid[3], block[3], shared_bytes;
    void** arguments;
};
struct Call {
    Node node;
    void* argument;
};
typedef std::vector<Call> Graph;

static thread_local void* context;

static int run_call(const Call& call) {
    const Node& node = call.node;
    if (!context) return INVALID_CONTEXT;
    if (node.grid[1] * node.grid[2] * node.block[1] * node.block[2] != 1 || !node.grid[0] || node.block[0] > 1024 ||
        node.shared_bytes != node.function->max_shared_bytes)
        return INVALID_VALUE;
    return node.function->launch(call.argument, node.grid[0], node.block[0]) ? SUCCESS : LAUNCH_FAILED;
}

static int succeed() { return SUCCESS; }
static int copy_bytes(void* target, const void* source, size_t count) { return memcpy(target, source, count), SUCCESS; }

#define ENTRY(name, ...) {#name, (void*)+[] __VA_ARGS__}

static const std::map<std::string, void*> ENTRIES = {
    {"cuInit", (void*)succeed},
    {"cuStreamSynchronize", (void*)succeed},
    {"cuModuleUnload", (void*)succeed},
    {"cuMemcpyHtoD", (void*)copy_bytes},
    {"cuMemcpyDtoH", (void*)copy_bytes},
    ENTRY(cuDriverGetVersion, (int* version) { return *version = 13000, 0; }),
    ENTRY(cuDeviceGetCount, (int* count) { return *count = 2, 0; }),
    ENTRY(cuDevicePrimaryCtxRetain, (void** result, int device) { return *result = (char*)&ENTRIES + device, 0; }),
    ENTRY(cuCtxSetCurrent, (void* current) { return context = current, 0; }),
    ENTRY(cuDeviceGetAttribute, (int* x, int key, int) { return *x = key == 75 ? 9 : key == 97 ? 48 << 10 : 0, 0; }),
    ENTRY(cuMemGetInfo, (size_t* free, size_t* total) { return *free = *total = 1 << 30, 0; }),
    ENTRY(cuMemAlloc, (void** address, size_t count) -> int {
        if (!context) return INVALID_CONTEXT;
        return count > 1 << 30 ? OUT_OF_MEMORY : (*address = memset(malloc(count), 0xFF, count), SUCCESS);
    }),
    ENTRY(cuMemFree, (void* address) { return free(address), 0; }),
    ENTRY(cuModuleLoadData, (void** module, void* const* image) { return *module = *image, 0; }),
    ENTRY(cuModuleGetFunction, (Function** function, void* module, const char* name) -> int {
        void* launch = dlsym(module, (std::string("launch_") + name).c_str());
        return launch ? (*function = new Function{(decltype(Function::launch))launch, 0}, SUCCESS) : NOT_FOUND;
    }),
    ENTRY(cuFuncSetAttribute, (Function* function, int key, int x) -> int {
        return key == 8 ? (function->max_shared_bytes = x, SUCCESS) : INVALID_VALUE;
    }),
    ENTRY(cuLaunchKernel, (Function* function, unsigned x, unsigned y, unsigned z, unsigned width, unsigned height,
                           unsigned depth, unsigned shared_bytes, void*, void** arguments, void**) {
        return run_call({{function, {x, y, z}, {width, height, depth}, shared_bytes}, arguments[0]});
    }),
    ENTRY(cuGraphCreate, (Graph** graph, unsigned) { return *graph = new Graph, 0; }),
    ENTRY(cuGraphAddKernelNode,
          (size_t* id, Graph* graph, const size_t* earlier, size_t count, const Node* node) -> int {
        while (count--)
            if (earlier[count] - 1 >= graph->size()) return INVALID_VALUE;
        return graph->push_back({*node, node->arguments[0]}), *id = graph->size(), SUCCESS;
    }),
    ENTRY(cuGraphInstantiateWithFlags, (Graph** copy, Graph* graph, size_t) { return *copy = new Graph(*graph), 0; }),
    ENTRY(cuGraphDestroy, (Graph* graph) { return delete graph, 0; }),
    ENTRY(cuGraphExecDestroy, (Graph* graph) { return delete graph, 0; }),
    ENTRY(cuGraphLaunch, (Graph* graph, void*) -> int {
        for (const Call& call : *graph)
            if (const int status = run_call(call)) return status;
        return SUCCESS;
    }),
};

extern "C" int cuGetProcAddress_v2(const char* name, void** function, int, unsigned long long, int* status) {
    const auto entry = ENTRIES.find(name);
    *function = entry == ENTRIES.end() ? nullptr : entry->second;
    if (status) *status = !*function;
    return SUCCESS;
}
