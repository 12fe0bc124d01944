#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs the commands that the manual shows. It needs a guest of its own, as the RDMA core stays loaded.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

cd "$CHECKOUT" || exit

# usage: blocks LANGUAGE PATTERN PAGE
# The page's code blocks in that language whose first line matches.
blocks() {
	awk -v fence="\`\`\`$1" -v pattern="$2" '
		/^```/ { is_first = $0 == fence; is_wanted = 0; next }
		is_first { is_wanted = $0 ~ pattern; is_first = 0 }
		is_wanted' "$3"
}

# The other blocks build or boot guests, or have placeholders.
commands_for_a_node() { blocks sh '^(modprobe|lctl|lnetctl|lustre-lab|rdma) ' "$1"; }

for page in Documentation/*.md; do
	[ -z "$(commands_for_a_node "$page")" ] ||
		eval "test_$(basename "$page" .md | tr - _)() { bash -exc \"\$(commands_for_a_node $page)\"; }"
done

test_the_sweep_prints_what_is_shown() {
	local shown arguments
	shown=$(blocks console 'lustre-lab sweep' Documentation/scenarios.md)
	read -r _ _ arguments <<<"$shown"
	same "${shown#*$'\n'}" bash -c "lustre-lab $arguments"
}

run_tests
