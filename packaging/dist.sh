#!/bin/sh
# Builds dist/mooring-<version>-<platform>.tar.gz from the committed source's checkout.
set -eu
cd "$(dirname "$0")/.."
cargo=${CARGO:-cargo}
built=${CARGO_TARGET_DIR:-target}/release

case $(uname -s) in
    Darwin) prefix=lib suffix=.dylib exe='' ;;
    MINGW* | MSYS* | CYGWIN*) prefix='' suffix=.dll exe=.exe ;;
    *) prefix=lib suffix=.so exe='' ;;
esac

plugins=
packages="-p mooring-cli -p mooring-c"
for folder in plugins/*; do
    plugin=${folder#plugins/}
    if [ "$plugin" = odbc ] && ! tests/has_odbc.sh; then
        echo "Leaving out the odbc plugin, which needs unixODBC's development files."
        continue
    fi
    plugins="$plugins $plugin"
    packages="$packages -p mooring-$plugin"
done
# shellcheck disable=SC2086 # one word for each argument
"$cargo" build --release --locked $packages

name=mooring-$("$built/mooring" --version | cut -d' ' -f2)-$(rustc -vV | sed -n 's/^host: //p')
root=dist/$name
rm -rf "$root" "$root.tar.gz"
mkdir -p "$root/bin" "$root/lib/mooring" "$root/include" "$root/share/mooring/src"
cp "$built/mooring$exe" "$root/bin/"
for plugin in $plugins; do
    cp "$built/${prefix}mooring_$plugin$suffix" "$root/lib/mooring/"
done
cp "$built/${prefix}mooringc$suffix" "$root/lib/"
cp host/c/include/mooring.h "$root/include/"
cp -R LICENSE-APACHE LICENSE-MIT README.md docs "$root/"
git archive HEAD | tar -x -C "$root/share/mooring/src"

# Each crate that is built in, with the licence files of its source.
sources=${CARGO_HOME:-$HOME/.cargo}/registry/src
# shellcheck disable=SC2086
"$cargo" tree --locked $packages --edges normal --prefix none --format '{p} {l}' |
    sed 's/ (\*)$//; s/ (proc-macro)//' | grep -v -e '^mooring' -e '^$' | sort -u |
    while read -r crate version licence; do
        printf '\n======== %s %s (%s)\n\n' "$crate" "$version" "$licence"
        find "$sources"/*/"$crate-${version#v}" -maxdepth 1 -type f \
            \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) -exec cat {} +
    done >"$root/THIRD-PARTY.txt"

tar -czf "$root.tar.gz" -C dist "$name"
rm -rf "$root"
echo "Wrote $root.tar.gz"
