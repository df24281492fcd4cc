// Included by the examples in the docs: a config with one SQLite database in memory. It finds the
// library that cargo builds for the workspace's tests, so that this crate needs no driver at all.
{
    let lists = ["LD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH", "PATH"].map(std::env::var_os);
    let folders: Vec<_> = lists.iter().flatten().flat_map(std::env::split_paths).collect();
    let memory = mooring::MechanismConfig::new("sqlite").option("path", ":memory:");
    folders.iter().fold(mooring::Config::new(), mooring::Config::plugin_path).mechanism("main", memory)
}
