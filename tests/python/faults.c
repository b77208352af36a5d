/* Preloaded into the binary, this makes the Nth change to the file system fail, and all after it.
 *
 * FAULT_AT is N. With FAULT_SIGNAL, the process gets that signal there instead. When the point is
 * reached, "injected" goes to standard error, so a test knows when N is past the end. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static atomic_int changes;

static int fails(void) {
    int change = ++changes, at = atoi(getenv("FAULT_AT"));
    const char *signal_number = getenv("FAULT_SIGNAL");
    if (change == at) {
        fputs("injected\n", stderr);
        if (signal_number) kill(getpid(), atoi(signal_number));
    }
    if (change < at || signal_number) return 0;
    errno = ENOSPC;
    return 1;
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

ssize_t write(int file, const void *bytes, size_t len) {
    struct stat facts;
    if (fstat(file, &facts) || !S_ISREG(facts.st_mode) || !fails()) return REAL(write)(file, bytes, len);
    REAL(write)(file, bytes, len / 2);
    errno = ENOSPC;
    return -1;
}

int rename(const char *from, const char *to) { return fails() ? -1 : REAL(rename)(from, to); }

int linkat(int from_folder, const char *from, int to_folder, const char *to, int flags) {
    return fails() ? -1 : REAL(linkat)(from_folder, from, to_folder, to, flags);
}

int fsync(int file) { return fails() ? -1 : REAL(fsync)(file); }

int syncfs(int file) { return fails() ? -1 : REAL(syncfs)(file); }
