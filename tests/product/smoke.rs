use mooring::Decimal;
use mooring::prelude::*;
use mooring_tests::{Store, on_backends};

#[derive(Persistent, Debug, Clone, PartialEq)]
struct Invoice {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 20, unique, proxy)]
    number: String,
    #[mooring(decimal(10, 2))]
    total: Decimal,
    #[mooring(dependent)]
    lines: Many<Line>,
    #[mooring(version)]
    revision: i64,
}

#[derive(Persistent, Debug, Clone, PartialEq)]
struct Line {
    #[mooring(key, generator = "hilo")]
    id: i64,
    invoice_id: i64,
    invoice: One<Invoice>,
    note: Option<String>,
}

fn a_graph_is_saved_queried_and_deleted(store: &Store) {
    let broker = store.broker("");
    broker.register::<Invoice>().unwrap().create_schema().unwrap();
    let line = |note: &str| Line {
        id: 0,
        invoice_id: 0,
        invoice: One::default(),
        note: Some(note.into()),
    };
    let mut invoice = Invoice {
        id: 0,
        number: "A".into(),
        total: Decimal::new(1050, 2),
        lines: vec![line("x"), line("y")].into(),
        revision: 0,
    };
    broker.save(&mut invoice).unwrap();
    let mut found = Invoice::find()
        .filter(Invoice::LINES.then(Line::NOTE).eq("x"))
        .with(Invoice::LINES)
        .all(&broker)
        .unwrap();
    assert_eq!(found, [invoice.clone()]);
    found[0].lines.get_mut().unwrap().remove(0);
    broker.save(&mut found[0]).unwrap();
    assert_eq!(
        Line::find()
            .order_by(Line::INVOICE.then(Invoice::TOTAL).desc())
            .select(Line::NOTE)
            .all(&broker)
            .unwrap(),
        [Some("y".to_string())]
    );
    assert_eq!(broker.save(&mut invoice).unwrap_err().kind(), mooring::ErrorKind::Conflict);
    broker.delete(&found[0]).unwrap();
    assert_eq!(Line::find().count(&broker).unwrap(), 0);
}

on_backends!(a_graph_is_saved_queried_and_deleted);
