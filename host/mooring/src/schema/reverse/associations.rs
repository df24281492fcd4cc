//! From foreign keys to associations, in both directions and through link tables.

use mooring_core::schema::ForeignKey;

use super::Class;
use crate::map::associate::can_refer;
use crate::schema::names::snake;

pub(super) struct Association {
    pub(super) name: String,
    pub(super) many: bool,
    pub(super) target: String,
    pub(super) by: Vec<String>,
    /// The link table, and its attributes that lead to the target.
    pub(super) through: Option<(String, Vec<String>)>,
}

/// A foreign key between two classes. `by` is in the order of the target's key.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Link {
    holder: usize,
    by: Vec<usize>,
    target: usize,
}

impl Link {
    fn attributes(&self, classes: &[Class]) -> Vec<String> {
        self.by.iter().map(|at| classes[self.holder].attributes[*at].clone()).collect()
    }

    /// What its holder calls the target: `album` for `album_id`.
    fn role(&self, classes: &[Class]) -> String {
        match self.attributes(classes).as_slice() {
            [only] if only != "id" => snake(only.strip_suffix("_id").unwrap_or(only), "link"),
            _ => snake(&classes[self.target].name, "link"),
        }
    }
}

pub(super) fn add(classes: &mut [Class], omissions: &mut Vec<String>) {
    let mut links = Vec::new();
    for (holder, Class { table, .. }) in classes.iter().enumerate() {
        for key in &table.foreign_keys {
            match link(classes, holder, key) {
                Ok(link) => links.push(link),
                Err(why) => omissions.push(format!(
                    "table \"{}\": the foreign key from ({}) to \"{}\" gives no association, since {why}",
                    table.name,
                    key.columns.join(", "),
                    key.target,
                )),
            }
        }
    }
    // By position, since engines list foreign keys in orders of their own.
    links.sort();
    links.dedup();
    links.iter().for_each(|link| to_one(classes, link));
    for link in &links {
        let alike = links.iter().filter(|it| (it.holder, it.target) == (link.holder, link.target));
        // Members without a key could not be told apart.
        if !classes[link.holder].table.primary_key.is_empty() {
            to_many(classes, link, alike.count() > 1);
        }
    }
    for sides in links.chunk_by(|a, b| a.holder == b.holder) {
        if let [left, right] = sides
            && is_link_table(&classes[left.holder], left, right)
        {
            through(classes, left, right, omissions);
            through(classes, right, left, omissions);
        }
    }
}

fn link(classes: &[Class], holder: usize, key: &ForeignKey) -> Result<Link, String> {
    let target = classes.iter().position(|class| class.table.name == key.target);
    let target = target.ok_or("that table is not mapped")?;
    let (class, held) = (&classes[holder], &classes[target].table);
    let not_the_key = || format!("({}) is not that table's key", key.target_columns.join(", "));
    if held.primary_key.is_empty() || held.primary_key.len() != key.columns.len() {
        return Err(not_the_key());
    }
    let column = |name: &String| {
        let pair = key.target_columns.iter().zip(&key.columns).find(|(to, _)| *to == name);
        let ((_, own), theirs) = pair.zip(held.column(name)).ok_or_else(not_the_key)?;
        let at = class.position(own).ok_or("a column of it is not mapped")?;
        match class.table.columns[at].ty {
            ty if can_refer(ty, theirs.ty) => Ok(at),
            ty => Err(format!("\"{own}\" is {ty}, but \"{name}\" is {}", theirs.ty)),
        }
    };
    Ok(Link { holder, by: held.primary_key.iter().map(column).collect::<Result<_, _>>()?, target })
}

fn push(class: &mut Class, names: &[String], mut association: Association) {
    association.name = class.members.choose(names, "_");
    class.associations.push(association);
}

fn association(classes: &[Class], link: &Link, target: usize, many: bool) -> Association {
    let (target, by) = (classes[target].name.clone(), link.attributes(classes));
    Association { name: String::new(), many, target, by, through: None }
}

fn plural(class: &Class) -> String {
    snake(&format!("{}s", snake(&class.name, "link")), "link")
}

fn to_one(classes: &mut [Class], link: &Link) {
    let (role, target) = (link.role(classes), snake(&classes[link.target].name, "link"));
    let suffixed = format!("{role}_{}", if role == target { "ref" } else { &target });
    let association = association(classes, link, link.target, false);
    push(&mut classes[link.holder], &[role, suffixed], association);
}

/// Where several keys lead from one class to another, none gets the plain name.
fn to_many(classes: &mut [Class], link: &Link, several: bool) {
    let plain = plural(&classes[link.holder]);
    let names = [plain.clone(), format!("{plain}_by_{}", link.role(classes))];
    let association = association(classes, link, link.holder, true);
    push(&mut classes[link.target], &names[usize::from(several)..], association);
}

/// Whether the table holds the two foreign keys and nothing else, with both as its key.
fn is_link_table(class: &Class, left: &Link, right: &Link) -> bool {
    let width = class.table.columns.len();
    left.by.len() + right.by.len() == width
        && class.table.primary_key.len() == width
        && left.by.iter().all(|at| !right.by.contains(at))
}

fn through(classes: &mut [Class], near: &Link, far: &Link, omissions: &mut Vec<String>) {
    let (table, owner) = (&classes[near.holder].table.name, &classes[near.target]);
    if table.schema != owner.table.name.schema {
        return omissions.push(format!(
            "table \"{table}\": gives {} no many-to-many association, since that is in another schema",
            owner.name
        ));
    }
    let plain = plural(&classes[far.target]);
    let to_itself = near.target == far.target;
    let suffix = match to_itself {
        true => format!("as_{}", far.role(classes)),
        false => format!("via_{}", snake(&classes[near.holder].name, "link")),
    };
    let names = [plain.clone(), format!("{plain}_{suffix}")];
    let mut association = association(classes, near, far.target, true);
    association.through = Some((table.name.clone(), far.attributes(classes)));
    push(&mut classes[near.target], &names[usize::from(to_itself)..], association);
}
