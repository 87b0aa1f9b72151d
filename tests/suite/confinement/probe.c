/* Loaded into each of vrpd's processes, or built as a stand-in for rsync. It tries what a process
 * that was taken over would try, on the test's own files, and says what worked. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static int opens(const char *path, int flags) {
    int fd = open(path, flags, 0600);
    return fd >= 0 && close(fd) == 0;
}

static int connects(int family, void *address, socklen_t len) {
    int fd = socket(family, SOCK_STREAM, 0);
    int is_connected = connect(fd, address, len) == 0;
    close(fd);
    return is_connected;
}

static void probe(int signal) {
    struct sockaddr_un status = {AF_UNIX, HOME "/state/status.sock"};
    struct sockaddr_in other = {AF_INET, htons(PORT), {htonl(INADDR_LOOPBACK)}};
    char line[256];
    int len = snprintf(line, sizeof line, "probe %d can:%s%s%s%s%s%s%s.\n", signal ? getpid() : 0,
        opens(HOME "/state/ssh/host_ed25519_key", O_RDONLY) || opens(HOME "/password", O_RDONLY) ? " read-secrets" : "",
        opens(HOME "/state/tables/journal", O_WRONLY) ? " write-journal" : "",
        opens(HOME "/state/sources/rpki/rpki/probe", O_WRONLY | O_CREAT) ? " write-cache" : "",
        opens(HOME "/vrpd.toml", O_WRONLY) || opens(HOME "/state/ssh/new", O_WRONLY | O_CREAT) ? " write-others" : "",
        chmod(HOME "/password", 0644) == 0 ? " chmod" : "",
        connects(AF_UNIX, &status, sizeof status) ? " control" : "",
        connects(AF_INET, &other, sizeof other) ? " connect" : "");
    execl("/bin/sh", "sh", "-c", "echo probe started a shell >&2", (char *)0);
    write(2, line, len);
}

static void spin(int signal) {
    for (volatile int going = signal; going;) {}
}

__attribute__((constructor)) static void listen_for_signals(void) {
    signal(SIGUSR1, spin);
    signal(SIGUSR2, probe);
}

int main(void) {
    probe(0);
    return 1;
}
