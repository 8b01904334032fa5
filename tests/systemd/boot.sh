#!/bin/sh
# Becomes systemd in a root of its own: boot.sh FOLDER PYTHON PACKAGES SOURCE, as PID 1 of new namespaces.
# Of the host it sees /usr and the three named folders, all read-only. FOLDER/files is copied over its root.
set -eu
[ $$ = 1 ] || { echo "boot.sh must be PID 1 of new namespaces" >&2; exit 1; }
root=$1/root
mkdir "$root"
mount -t tmpfs -o mode=755 root "$root"
cd "$root"

share() { mkdir -p "$2" && mount --bind -o ro "$1" "$2"; }
share /usr usr
for name in bin sbin lib lib64; do
    if [ -L "/$name" ]; then cp -P "/$name" .; elif [ -d "/$name" ]; then share "/$name" "$name"; fi
done
share "$2" opt/python
share "$3" opt/packages
share "$4" opt/source
for name in dev etc home run srv tmp var; do
    mkdir "$name" && mount -t tmpfs -o mode=755 "$name" "$name"
done
mkdir proc sys root host dev/pts dev/shm var/tmp var/lib var/log
chmod 1777 tmp var/tmp dev/shm
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
cp -L /etc/os-release /etc/ld.so.cache etc
cp -R --preserve=mode "$1/files/." .
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup sys/fs/cgroup

pivot_root . host
cd /
umount -l /host
mount -o remount,ro /
# Credentials reach a service by propagation. These mounts have no peer on the host.
mount --make-rshared /

/srv/before-boot
export container=gridshed-test SYSTEMD_UNIT_PATH=/etc/systemd/system
export SYSTEMD_GENERATOR_PATH=/nonexistent SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/nonexistent
exec setpriv --bounding-set=-sys_boot,-sys_module,-sys_rawio,-sys_time,-syslog,-audit_control,-audit_read \
    /lib/systemd/systemd --system --unit=multi-user.target
