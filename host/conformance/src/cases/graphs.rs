//! Associations are loaded when asked for, and carry saves and deletes as far as their cascades say.

use mooring::prelude::*;
use mooring::{Capability, ErrorKind, Record, Result};

use crate::kit::{Kit, fails};

cases! {
    a_new_graph_is_saved_with_its_keys_and_loads_as_it_was,
    a_graph_of_records_is_saved_loaded_changed_and_deleted,
    an_association_that_is_not_loaded_is_an_error_and_a_save_leaves_it_alone,
    associations_load_later_for_one_object_or_for_a_list,
    a_thousand_graphs_take_few_statements_to_save_and_three_to_load,
    a_set_association_decides_the_foreign_key_and_a_loaded_one_does_not,
    each_cascade_carries_its_own_operation_and_no_other,
    a_composite_foreign_key_leads_both_ways,
    a_dangling_foreign_key_is_refused_with_class_and_key,
    a_stored_dangling_key_fails_the_load_and_leaves_the_association_unloaded,
    new_objects_may_form_a_cycle_only_through_an_optional_link,
    a_cascade_that_loops_is_refused_with_class_and_key,
    a_changed_key_is_refused_with_class_and_key,
    a_chain_100_000_deep_is_saved,
    a_failed_save_leaves_the_graph_as_it_was,
    a_graph_from_a_rolled_back_transaction_is_saved_once,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_client")]
struct Client {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 20, unique)]
    name: String,
    #[mooring(cascade(save, delete), order("number desc"))]
    bills: Many<Bill>,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_bill")]
struct Bill {
    #[mooring(key, generator = "identity")]
    id: i64,
    number: i32,
    client_id: Option<i64>,
    client: One<Client>,
    #[mooring(dependent, order("quantity"))]
    items: Many<Item>,
    #[mooring(version)]
    revision: i64,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_item", unique(bill_id, quantity))]
struct Item {
    #[mooring(key, generator = "identity")]
    id: i64,
    bill_id: i64,
    quantity: i32,
}

fn bill(number: i32, quantities: &[i32]) -> Bill {
    let items = quantities.iter().map(|&quantity| Item { quantity, ..Item::default() });
    Bill { number, items: items.collect(), ..Bill::default() }
}

fn client(name: &str, bills: Vec<Bill>) -> Client {
    Client { id: 0, name: name.into(), bills: bills.into() }
}

fn whole_clients(broker: &Broker) -> Result<Vec<Client>> {
    Client::find().order_by(Client::NAME).with(Client::BILLS.then(Bill::ITEMS)).all(broker)
}

fn counts(broker: &Broker) -> Result<[u64; 3]> {
    Ok([Client::find().count(broker)?, Bill::find().count(broker)?, Item::find().count(broker)?])
}

/// How many statements `work` sends.
fn statements(broker: &Broker, work: impl FnOnce() -> Result<()>) -> Result<u64> {
    let before = broker.statistics()?.statements;
    work()?;
    Ok(broker.statistics()?.statements - before)
}

fn a_new_graph_is_saved_with_its_keys_and_loads_as_it_was(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Client>()?;
    let mut clients = [client("a", vec![bill(2, &[1, 2]), bill(1, &[])]), client("b", vec![])];
    broker.save_all(&mut clients)?;
    let first = &clients[0].bills.get()?[0];
    assert_eq!((first.client_id, first.items.get()?[1].bill_id), (Some(clients[0].id), first.id));
    assert_eq!(whole_clients(&broker)?, clients);
    broker.delete(&Client { bills: Many::default(), ..clients[0].clone() })?;
    assert_eq!(counts(&broker)?, [1, 0, 0]);
    Ok(())
}

fn a_graph_of_records_is_saved_loaded_changed_and_deleted(kit: &Kit) -> Result<()> {
    let broker = kit.open_maps(
        "[class.Shelf]
        table = 'mooring_kit_shelf'
        key = ['id']
        generator = 'identity'
        attributes = { id.type = 'int32', name.type = 'text' }
        associations.books = { many = 'Book', dependent = true, position = 'place' }
        [class.Book]
        table = 'mooring_kit_book'
        key = ['title']
        attributes = { title.type = 'text(9)', shelf_id.type = 'int32', place.type = 'int32' }
        associations.shelf.one = 'Shelf'
        associations.sequels = { many = 'Book', through = 'mooring_kit_sequel', by = ['a'], to = ['b'] }",
    )?;
    let book = |title| Record::new("Book").with("title", title);
    let titles = |books: &[Record]| -> Result<Vec<String>> {
        books.iter().map(|book| book.get("title")).collect()
    };
    let (mut shelf, mut first) = (Record::new("Shelf").with("name", "top"), book("z"));
    first.set_many("sequels", vec![book("m"), book("a")]);
    shelf.set_many("books", vec![first, book("a"), book("m")]);
    broker.save(&mut shelf)?;

    let mut read = Record::find("Shelf").with("books.sequels").all(&broker)?.remove(0);
    assert_eq!(titles(read.many("books")?)?, ["z", "a", "m"]);
    assert_eq!(titles(read.many("books")?[0].many("sequels")?)?, ["a", "m"]);
    fails(read.many("books")?[0].one("shelf"), ErrorKind::NotLoaded);
    read.many_mut("books")?.remove(1);
    read.many_mut("books")?.reverse();
    broker.save(&mut read)?;

    broker.load(&mut shelf, "books.sequels.shelf")?;
    assert_eq!(titles(shelf.many("books")?)?, ["m", "z"]);
    let sequels = shelf.many("books")?[1].many("sequels")?;
    assert_eq!(titles(sequels)?, ["m"]);
    assert_eq!(sequels[0].one("shelf")?.and_then(|own| own.value("id")), shelf.value("id"));
    broker.delete(&Record::new("Shelf").with("id", shelf.get::<i32>("id")?))?;
    assert_eq!(Record::find("Book").count(&broker)?, 0);
    Ok(())
}

fn an_association_that_is_not_loaded_is_an_error_and_a_save_leaves_it_alone(
    kit: &Kit,
) -> Result<()> {
    let broker = kit.open::<Client>()?;
    broker.save(&mut client("a", vec![bill(1, &[1, 2])]))?;
    let mut read = Bill::find().all(&broker)?.remove(0);
    fails(read.items.get(), ErrorKind::NotLoaded);
    fails(read.client.get(), ErrorKind::NotLoaded);
    read.number = 7;
    broker.save(&mut read)?;
    let stored = whole_clients(&broker)?[0].bills.take()?.remove(0);
    assert_eq!((stored.number, stored.items.get()?.len()), (7, 2));
    Ok(())
}

fn associations_load_later_for_one_object_or_for_a_list(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Client>()?;
    let mut saved = [client("a", vec![bill(2, &[4]), bill(1, &[5, 6])]), client("b", vec![])];
    broker.save_all(&mut saved)?;
    broker.save(&mut bill(3, &[]))?;
    let mut clients = Client::find().order_by(Client::NAME).all(&broker)?;
    broker.load(&mut clients[1], Client::BILLS)?;
    assert_eq!((clients[0].bills.is_loaded(), clients[1].bills.get()?.len()), (false, 0));
    let path = Client::BILLS.then(Bill::ITEMS);
    assert_eq!(statements(&broker, || broker.load_all(&mut clients, path))?, 2);
    assert_eq!(clients, saved);

    let mut bills = Bill::find().order_by(Bill::NUMBER).all(&broker)?;
    assert_eq!(statements(&broker, || broker.load_all(&mut bills, Bill::CLIENT))?, 1);
    let names = bills.iter().map(|bill| Ok(bill.client.get()?.map(|client| client.name.as_str())));
    assert_eq!(names.collect::<Result<Vec<_>>>()?, [Some("a"), Some("a"), None]);
    Ok(())
}

fn a_thousand_graphs_take_few_statements_to_save_and_three_to_load(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Client>()?;
    let new = |n| client(&format!("{n:04}"), vec![bill(n, &[1, 2, 3, 4, 5])]);
    let mut clients: Vec<_> = (0..1000).map(new).collect();
    let sent = statements(&broker, || broker.save_all(&mut clients))?;
    assert!(sent < 100 || !broker.capabilities()?.has(Capability::REMOTE), "{sent} statements");
    let mut read = Vec::new();
    assert_eq!(statements(&broker, || whole_clients(&broker).map(|all| read = all))?, 3);
    assert!(read == clients);
    Ok(())
}

fn a_set_association_decides_the_foreign_key_and_a_loaded_one_does_not(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Client>()?;
    let mut clients = [client("a", vec![]), client("b", vec![])];
    broker.save_all(&mut clients)?;
    let stored = || Bill::find().select(Bill::CLIENT_ID).one(&broker);
    let mut bill = Bill { client: One::new(clients[0].clone()), ..Bill::default() };
    broker.save(&mut bill)?;
    assert_eq!((bill.client_id, stored()?), (Some(clients[0].id), Some(clients[0].id)));
    bill.client_id = Some(clients[1].id);
    broker.save(&mut bill)?;
    assert_eq!(stored()?, Some(clients[1].id));
    bill.client.set(None);
    broker.save(&mut bill)?;
    assert_eq!((bill.client_id, stored()?), (None, None));
    bill.client.set(Some(client("new", vec![])));
    assert_eq!(fails(broker.save(&mut bill), ErrorKind::InvalidValue).attribute(), Some("client"));
    Ok(())
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_link")]
struct Link {
    #[mooring(key)]
    id: i32,
    mark: i32,
    next_id: Option<i32>,
    next: One<Link>,
}

/// A broker on which `Link::next` has these settings.
fn links(kit: &Kit, settings: &str) -> Result<Broker> {
    let maps = format!("[class.Link.associations.next]\n{settings}");
    kit.open_with(&maps, |mechanism| mechanism, |broker| broker.register::<Link>())
}

fn link(id: i32, next_id: Option<i32>) -> Link {
    Link { id, next_id, ..Link::default() }
}

fn each_cascade_carries_its_own_operation_and_no_other(kit: &Kit) -> Result<()> {
    for cascade in ["retrieve", "save", "delete"] {
        let broker = links(kit, &format!("cascade = ['{cascade}']"))?;
        broker.insert_all(&mut [link(1, Some(2)), link(2, Some(3)), link(3, None)])?;
        let mut first = Link::find().limit(1).all(&broker)?.remove(0);
        let to_the_end = first.next.get().ok().flatten().is_some_and(|next| next.next.is_loaded());
        assert_eq!(to_the_end, cascade == "retrieve");
        first.next.set(Some(Link { mark: 9, ..link(2, Some(3)) }));
        broker.save(&mut first)?;
        assert_eq!(Link::find().filter(Link::MARK.eq(9)).exists(&broker)?, cascade == "save");
        broker.delete(&first)?;
        assert_eq!(Link::find().count(&broker)?, if cascade == "delete" { 0 } else { 2 });
    }
    Ok(())
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_flight")]
struct Flight {
    #[mooring(key, len = 3)]
    airline: String,
    #[mooring(key)]
    number: i32,
    #[mooring(by(airline, flight_number), dependent)]
    seats: Many<Seat>,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_seat")]
struct Seat {
    #[mooring(key, len = 3)]
    airline: String,
    #[mooring(key)]
    flight_number: i32,
    #[mooring(key)]
    row: i32,
    #[mooring(by(airline, flight_number))]
    flight: One<Flight>,
}

fn a_composite_foreign_key_leads_both_ways(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Flight>()?;
    let flight = |airline: &str, number, rows: &[i32]| Flight {
        airline: airline.into(),
        number,
        seats: rows.iter().map(|&row| Seat { row, ..Seat::default() }).collect(),
    };
    let mut flights = [flight("A", 1, &[1, 2]), flight("A", 2, &[1]), flight("a", 1, &[3])];
    broker.insert_all(&mut flights)?;
    let all = Flight::find().order_by(Flight::AIRLINE).with(Flight::SEATS);
    assert_eq!(all.all(&broker)?, flights);
    let seat = Seat::find().filter(Seat::ROW.eq(3)).with(Seat::FLIGHT).all(&broker)?.remove(0);
    assert_eq!(seat.flight.get()?.map(|flight| (&*flight.airline, flight.number)), Some(("a", 1)));
    flights[0].seats.get_mut()?.remove(0);
    broker.save(&mut flights[0])?;
    broker.delete(&flights[2])?;
    assert_eq!(all.all(&broker)?, flights[..2]);
    assert_eq!(Seat::find().count(&broker)?, 2);
    Ok(())
}

fn a_dangling_foreign_key_is_refused_with_class_and_key(kit: &Kit) -> Result<()> {
    let broker = links(kit, "")?;
    for mut batch in
        [vec![link(2, Some(99))], vec![link(1, None), link(2, Some(99)), link(3, Some(1))]]
    {
        let why = fails(broker.insert_all(&mut batch), ErrorKind::ForeignKeyViolation);
        assert_eq!((why.class(), why.key()), (Some("Link"), Some("2")));
    }
    assert_eq!(Link::find().count(&broker)?, 0);
    broker.insert_all(&mut [link(1, None), link(2, Some(1))])?;
    let why = fails(broker.delete(&link(1, None)), ErrorKind::ForeignKeyViolation);
    assert_eq!((why.class(), why.key()), (Some("Link"), Some("1")));
    Ok(())
}

fn a_stored_dangling_key_fails_the_load_and_leaves_the_association_unloaded(
    kit: &Kit,
) -> Result<()> {
    let (broker, mut lost) = (links(kit, "foreign_key = false")?, link(2, Some(99)));
    broker.insert(&mut lost)?;
    let why = fails(broker.load(&mut lost, Link::NEXT), ErrorKind::InvalidData);
    assert_eq!((why.class(), why.key(), why.attribute()), (Some("Link"), Some("2"), Some("next")));
    fails(lost.next.get(), ErrorKind::NotLoaded);
    Ok(())
}

fn new_objects_may_form_a_cycle_only_through_an_optional_link(kit: &Kit) -> Result<()> {
    let (broker, mut ring) =
        (links(kit, "")?, [link(1, Some(2)), link(2, Some(1)), link(3, Some(3))]);
    broker.insert_all(&mut ring)?;
    assert_eq!(Link::find().order_by(Link::ID).all(&broker)?, ring);
    broker.delete_all(&ring)?;

    let maps = "class.Link.attributes.next_id.null = false";
    let broker = kit.open_with(maps, |mechanism| mechanism, |broker| broker.register::<Link>())?;
    let why = fails(broker.insert_all(&mut ring), ErrorKind::ForeignKeyViolation);
    assert!(why.class() == Some("Link") && matches!(why.key(), Some("1" | "2")), "{why}");
    assert_eq!(Link::find().count(&broker)?, 0);
    Ok(())
}

fn a_cascade_that_loops_is_refused_with_class_and_key(kit: &Kit) -> Result<()> {
    let broker = links(kit, "cascade = ['retrieve', 'delete']")?;
    broker.insert_all(&mut [link(1, Some(2)), link(2, Some(3)), link(3, Some(1))])?;
    for outcome in [broker.get::<Link>(1).map(drop), broker.delete(&link(1, Some(2)))] {
        let why = fails(outcome, ErrorKind::InvalidData);
        assert_eq!((why.class(), why.key()), (Some("Link"), Some("1")));
    }
    assert_eq!(Link::find().count(&broker)?, 3);
    Ok(())
}

fn a_changed_key_is_refused_with_class_and_key(kit: &Kit) -> Result<()> {
    let broker = links(kit, "")?;
    broker.insert_all(&mut [link(1, None), link(2, None)])?;
    let mut changed = Link { mark: 9, ..link(2, None) };
    let why = fails(broker.update_from(&link(1, None), &mut changed), ErrorKind::InvalidValue);
    assert_eq!((why.class(), why.key()), (Some("Link"), Some("1")));
    assert!(!Link::find().filter(Link::MARK.eq(9)).exists(&broker)?);
    Ok(())
}

fn a_chain_100_000_deep_is_saved(kit: &Kit) -> Result<()> {
    let broker = links(kit, "cascade = ['save']")?;
    let prepend = |next, id| Link { next: One::new(next), ..link(id, None) };
    let mut head = (2..=100_000).fold(link(1, None), prepend);
    broker.insert(&mut head)?;
    assert!(head.clone() == head);
    let sums = Link::find().select((Link::NEXT_ID.count(), Link::NEXT_ID.max())).one(&broker)?;
    assert_eq!(sums, (99_999, Some(Some(99_999))));
    Ok(())
}

fn a_failed_save_leaves_the_graph_as_it_was(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Client>()?;
    let mut new = client("a", vec![bill(1, &[1, 1])]);
    fails(broker.save(&mut new), ErrorKind::UniqueViolation);
    assert_eq!((&new, counts(&broker)?), (&client("a", vec![bill(1, &[1, 1])]), [0; 3]));
    new.bills.get_mut()?[0].items.get_mut()?[1].quantity = 2;
    broker.save(&mut new)?;
    assert_eq!(whole_clients(&broker)?, [new]);
    Ok(())
}

fn a_graph_from_a_rolled_back_transaction_is_saved_once(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Client>()?;
    let undone = |client: &mut Client| {
        let transaction = broker.begin();
        transaction.save(client).map(|()| transaction.rollback())
    };
    let (mut first, mut second) =
        (client("a", vec![bill(1, &[1, 2])]), client("b", vec![bill(2, &[3])]));
    undone(&mut first)?;
    // These must not be given the keys that the first graph still holds.
    broker.save(&mut second)?;
    broker.save(&mut first)?;
    assert_eq!(whole_clients(&broker)?, [first.clone(), second.clone()]);

    let items = first.bills.get_mut()?[0].items.get_mut()?;
    items.remove(0);
    items.push(Item { quantity: 9, ..Item::default() });
    undone(&mut first)?;
    undone(&mut first)?;
    broker.save(&mut first)?;
    assert_eq!((whole_clients(&broker)?, counts(&broker)?), (vec![first, second], [2, 2, 3]));
    Ok(())
}
