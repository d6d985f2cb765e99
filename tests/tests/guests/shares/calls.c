/* Checks the system calls that no shell tool makes, in the working directory. */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB (1 << 20)

const char *greeting(void);

static int lock_byte(int fd, int command, off_t start) {
    struct flock lock = {.l_type = F_WRLCK, .l_start = start, .l_len = 1};
    return fcntl(fd, command, &lock);
}

static void holes_mappings_and_renames(void) {
    int a = open("a", O_RDWR | O_CREAT, 0644), b = open("b", O_RDWR | O_CREAT, 0644);
    assert(pwrite(a, "data", 4, 4 * MIB) == 4);
    assert(lseek(a, 0, SEEK_DATA) == 4 * MIB && lseek(a, 0, SEEK_HOLE) == 0);

    struct stat status;
    assert(fallocate(b, FALLOC_FL_KEEP_SIZE, 0, MIB) == 0);
    assert(fstat(b, &status) == 0 && status.st_size == 0 && status.st_blocks >= MIB / 512);
    off_t from = 4 * MIB;
    assert(copy_file_range(a, &from, b, NULL, 100, 0) == 4);

    /* The two names of a file share one page cache. */
    assert(link("b", "twin") == 0);
    char *shared = mmap(NULL, 4, PROT_READ | PROT_WRITE, MAP_SHARED, b, 0), text[4];
    shared[0] = 'D';
    assert(read(open("twin", O_RDONLY), text, 4) == 4 && memcmp(text, "Data", 4) == 0);

    assert(renameat2(AT_FDCWD, "a", AT_FDCWD, "b", RENAME_NOREPLACE) == -1 && errno == EEXIST);
    assert(renameat2(AT_FDCWD, "a", AT_FDCWD, "b", RENAME_EXCHANGE) == 0);
    assert(stat("a", &status) == 0 && status.st_size == 4);
}

static void locks(void) {
    int fd = open("a", O_RDWR), ready[2], status;
    assert(pipe(ready) == 0 && lock_byte(fd, F_SETLK, 0) == 0);
    if (fork() == 0) {
        struct flock held = {.l_type = F_RDLCK};
        assert(fcntl(fd, F_GETLK, &held) == 0 && held.l_pid == getppid() && held.l_len == 1);
        assert(lock_byte(fd, F_SETLK, 1) == 0 && write(ready[1], "", 1) == 1);
        _exit(lock_byte(fd, F_SETLKW, 0) == -1 && errno == EDEADLK);
    }
    /* Each now waits for the other's byte, and whichever comes second is refused. */
    assert(read(ready[0], &status, 1) == 1);
    int refused = lock_byte(fd, F_SETLKW, 1) == -1 && errno == EDEADLK;
    close(fd);
    assert(wait(&status) > 0 && WIFEXITED(status) && refused + WEXITSTATUS(status) == 1);

    /* An OFD lock lasts until its description's last descriptor is closed. */
    int first = open("a", O_RDWR), copy = dup(first), second = open("a", O_RDWR);
    assert(lock_byte(first, F_OFD_SETLK, 0) == 0 && close(first) == 0);
    assert(lock_byte(second, F_OFD_SETLK, 0) == -1 && errno == EAGAIN);
    assert(close(copy) == 0 && lock_byte(second, F_OFD_SETLKW, 0) == 0);
}

int main(void) {
    holes_mappings_and_renames();
    locks();
    puts(greeting());
}
