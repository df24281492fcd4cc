//! Mooring's conformance kit, on this plugin.

use mooring::{Config, MechanismConfig, Registry};

#[test]
fn it_gives_the_same_answers_as_every_back_end() -> mooring::Result<()> {
    Registry::link(&mooring_template::PLUGIN)?;
    let config = Config::new().mechanism("main", MechanismConfig::new("template"));
    mooring_conformance::assert_conforms(&config, "main");
    Ok(())
}
