//! Mooring's conformance kit, on this plugin. It fails until `src/driver.rs` reaches a server.

use mooring::{Config, MechanismConfig, Registry};

#[test]
fn it_gives_the_same_answers_as_every_back_end() -> mooring::Result<()> {
    Registry::link(&mooring_template::PLUGIN)?;
    let url = std::env::var("MOORING_TEST_TEMPLATE_URL")
        .expect("MOORING_TEST_TEMPLATE_URL names a database to test on");
    let config =
        Config::new().mechanism("main", MechanismConfig::new("template").option("url", url));
    mooring_conformance::assert_conforms(&config, "main");
    Ok(())
}
