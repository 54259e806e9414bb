#!/bin/sh
# Builds the Dockerfile, runs its demo and its doctor as a user with no home, then runs the tests in it.
# Uses Docker or Podman. With neither it needs root, buildah and debootstrap.
# PYTEST_ADDOPTS chooses tests. DEBIAN_ROOT names a Debian 13 root that debootstrap has already made.
set -eu
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null; rm -rf "$scratch"' EXIT
trap 'exit 1' INT TERM

make_base_image() {
    root=${DEBIAN_ROOT:-$scratch/root}
    [ -n "${DEBIAN_ROOT:-}" ] || debootstrap --variant=minbase trixie "$root"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$root" /
    # Behind a package mirror, pip needs the same certificates inside as outside.
    if [ -n "${PIP_CERT:-}" ]; then
        buildah copy --quiet "$container" "$PIP_CERT" /etc/pip-cert.pem
        buildah config --env PIP_CERT=/etc/pip-cert.pem "$container"
    fi
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" debian:trixie-slim
    container=
}

# run IMAGE COMMAND OPTION...; an empty command stands for the image's own.
if engine=$(for name in docker podman; do "$name" info >/dev/null 2>&1 && echo "$name" && exit; done); then
    build() { "$engine" build "$@" .; }
    run() {
        image=$1 words=$2
        shift 2
        # shellcheck disable=SC2086
        "$engine" run --rm "$@" "$image" $words
    }
elif command -v buildah >/dev/null && command -v debootstrap >/dev/null && [ "$(id -u)" = 0 ]; then
    export BUILDAH_ISOLATION=chroot
    # Without overlays, as inside another container, each kept layer would be a copy of the whole image.
    if [ "${STORAGE_DRIVER:-}" != vfs ] && STORAGE_DRIVER=overlay buildah info >/dev/null 2>&1; then
        export STORAGE_DRIVER=overlay BUILDAH_LAYERS=true
    else
        export STORAGE_DRIVER=vfs
    fi
    buildah inspect --type image debian:trixie-slim >/dev/null 2>&1 || make_base_image
    build() { buildah bud --pull-never "$@" .; }
    configured() { buildah inspect --type image --format "{{range .OCIv1.Config.$1}}{{.}} {{end}}" "$image"; }
    run() {
        image=$1 words=$2
        shift 2
        container=$(buildah from --pull-never "$image")
        # shellcheck disable=SC2046,SC2086
        buildah run "$@" "$container" -- $(configured Entrypoint) ${words:-$(configured Cmd)}
        buildah rm "$container" >/dev/null
        container=
    }
else
    echo "Found no running Docker or Podman. Without one, as root: apt-get install buildah debootstrap" >&2
    exit 1
fi

build --tag fem-inverse:local
# The stranger's files must be ours to delete.
mkdir -p "$scratch/data/results/source"
chmod -R 777 "$scratch/data"
run fem-inverse:local "" --user 54321 --volume "$scratch/data:/data"
test -s "$scratch/data/results/source/report.html"
run fem-inverse:local "fem-inverse doctor" --user 54321

build --tag fem-inverse:test --file tests/Dockerfile
set -- --env "PYTEST_ADDOPTS=${PYTEST_ADDOPTS:-}"
# The public data, where tests/support.py looks for it.
[ ! -d ../shared/data ] || set -- "$@" --volume "$(cd ../shared/data && pwd):/shared/data:ro"
run fem-inverse:test "" "$@"
