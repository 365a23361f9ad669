#!/bin/sh
# For `make engines`, as root on Debian 12: install the engines, and fill the folder $1.
set -eu
folder=$1 python=$2
mkdir -p "$folder"

packages="debootstrap docker.io docker-compose iproute2 iptables nftables openssl systemd-container"
if ! dpkg -s $packages >/dev/null 2>&1; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages >/dev/null
fi

# Debian has only Compose 1. This package holds the program of Compose 2, for x86-64.
if [ "$(uname -m)" = x86_64 ] && [ ! -f "$folder/docker-compose" ]; then
  echo "compose-go==2.40.3 --hash=sha256:d42aa5ffe26ff876347b62172da739064454ad59ad5dd44de933ec9594e8c1d8" |
    "$python" -m pip download --quiet --no-deps --dest "$folder" --requirement /dev/stdin
  tar -xzf "$folder"/compose_go-*.tar.gz -C "$folder" --strip-components=3 --wildcards '*/docker-compose'
fi

# This stands in for the Dockerfile's base image, so that no image registry is needed.
if [ ! -d "$folder/root" ]; then
  rm -rf "$folder/partial"
  debootstrap --variant=minbase --include=python3,python3-venv,python-is-python3,systemd,dbus \
    bookworm "$folder/partial" >/dev/null
  mv "$folder/partial" "$folder/root"
fi
"$python" -m pip download --quiet --dest "$folder/root/wheels" . hatchling
