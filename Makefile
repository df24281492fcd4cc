CARGO ?= cargo
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
HARBOUR := host/mooring/examples/harbour

.PHONY: demo test lint

# One binary, two configs.
demo:
	$(CARGO) build -p mooring -p mooring-sqlite -p mooring-flatfile --lib --example harbour
	@rm -rf "$(TARGET)/demo" && mkdir -p "$(TARGET)/demo"
	@for config in sqlite files; do \
		printf '\n== harbour %s.toml\n' $$config; \
		HARBOUR_DATA="$(TARGET)/demo" "$(TARGET)/debug/examples/harbour" $(HARBOUR)/$$config.toml \
			> "$(TARGET)/demo/$$config.txt" || exit 1; \
		cat "$(TARGET)/demo/$$config.txt"; \
	done
	@cmp "$(TARGET)/demo/sqlite.txt" "$(TARGET)/demo/files.txt"
	@printf '\nBoth runs printed the same. Their data is in %s.\n' "$(TARGET)/demo"

test:
	@tests/prerequisites.sh
	$(CARGO) test --workspace --all-features --no-fail-fast

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --all-features -- -D warnings
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --workspace --all-features --no-deps
	git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck
