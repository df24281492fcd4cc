/* Mooring's C interface. Generated from the crate mooring-c; do not edit.
 *
 * Errors.    A function that can fail returns NULL on success, and else an error, which the caller
 *            frees with mooring_error_free. A null argument is such an error. No panic crosses.
 * Ownership. What comes through an `out` argument belongs to the caller, who frees it with its
 *            mooring_*_free; each of those ignores NULL. On an error, `*out` is NULL. "Borrowed"
 *            marks the exceptions. Arguments stay the caller's, and are copied if they are kept.
 * Text.      All text is UTF-8. Names end in a NUL.
 * Threads.   Any number of threads may use a broker at once. Anything else, a transaction too, may
 *            be used by one at a time.
 */

#ifndef MOORING_H
#define MOORING_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/**
 * No value.
 */
#define MOORING_NULL 0

/**
 * `integer` is 0 or 1.
 */
#define MOORING_BOOL 1

/**
 * `integer` holds it.
 */
#define MOORING_INT 2

/**
 * `real` holds it.
 */
#define MOORING_FLOAT 3

/**
 * `data` holds `length` bytes of UTF-8. Decimals, dates, times, UUIDs and JSON are text too, as in
 * "12.50" and "2021-01-31T13:05:00Z".
 */
#define MOORING_TEXT 4

/**
 * `data` holds `length` bytes.
 */
#define MOORING_BYTES 5

/**
 * Which records of a class are meant, and in what order.
 */
typedef struct mooring_criteria mooring_criteria;

/**
 * What went wrong.
 */
typedef struct mooring_error mooring_error;

/**
 * Records in order; perhaps a page of a cursor.
 */
typedef struct mooring_list mooring_list;

/**
 * One object: values by name.
 */
typedef struct mooring_record mooring_record;

/**
 * A broker, or a transaction. The verbs take either.
 */
typedef struct mooring_store mooring_store;

/**
 * A name from C, or null. It can only be made by being passed in, and so is what C promised.
 */
typedef const char *mooring_text;

/**
 * A value. It owns nothing. All zeros is NULL.
 */
typedef struct mooring_value {
  /**
   * One of the constants above.
   */
  uint32_t kind;
  int64_t integer;
  double real;
  /**
   * From Mooring, a NUL follows its `length` bytes.
   */
  const char *data;
  size_t length;
} mooring_value;

/**
 * The first of some values that stand one after another. It can only be made by being passed in.
 */
typedef const struct mooring_value *mooring_values;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Makes a criteria for all records of a class. It can be run on any store of the same config.
 */
struct mooring_error *mooring_criteria_new(const struct mooring_store *store,
                                           mooring_text class_name,
                                           struct mooring_criteria **out);

/**
 * Keeps the records whose attribute, or path such as "album.title", passes a test against `count`
 * values. This is the way for values that come from a user.
 *
 * With one value: "=", "!=", "<", "<=", ">", ">=", "like", "ilike", "contains", "starts_with",
 * "ends_with". With two: "between". With any number: "in", "not in". NULL equals NULL.
 */
struct mooring_error *mooring_criteria_filter(struct mooring_criteria *criteria,
                                              mooring_text path,
                                              mooring_text test_name,
                                              mooring_values values,
                                              size_t count);

/**
 * Keeps the records that pass a condition such as "total > 100 or note is null".
 */
struct mooring_error *mooring_criteria_where(struct mooring_criteria *criteria,
                                             mooring_text condition);

/**
 * Orders by terms such as "total desc, number", and then by key.
 */
struct mooring_error *mooring_criteria_order(struct mooring_criteria *criteria, mooring_text terms);

/**
 * Skips `offset` records, and gives at most `limit`.
 */
struct mooring_error *mooring_criteria_range(struct mooring_criteria *criteria,
                                             uint64_t offset,
                                             uint64_t limit);

/**
 * Loads an association too, or a path of them such as "lines.track".
 */
struct mooring_error *mooring_criteria_with(struct mooring_criteria *criteria,
                                            mooring_text association);

/**
 * Frees a criteria.
 */
void mooring_criteria_free(struct mooring_criteria *criteria);

/**
 * Gives all the records of a criteria.
 */
struct mooring_error *mooring_find(const struct mooring_store *store,
                                   const struct mooring_criteria *criteria,
                                   struct mooring_list **out);

/**
 * Gives the number of a criteria's records.
 */
struct mooring_error *mooring_count(const struct mooring_store *store,
                                    const struct mooring_criteria *criteria,
                                    uint64_t *out);

/**
 * Deletes the records of a criteria, and gives their number.
 */
struct mooring_error *mooring_delete_matching(const struct mooring_store *store,
                                              const struct mooring_criteria *criteria,
                                              uint64_t *out);

/**
 * Gives a page of a cursor over a criteria: `size` records, or with 0 the config's `page_size`.
 * `token` comes from another page; here alone an argument may be NULL, for the first page.
 */
struct mooring_error *mooring_page(const struct mooring_store *store,
                                   const struct mooring_criteria *criteria,
                                   uint64_t size,
                                   mooring_text token,
                                   struct mooring_list **out);

/**
 * The portable kind by name, such as "UniqueViolation". Borrowed from the error; NULL for none.
 */
const char *mooring_error_kind(const struct mooring_error *error);

/**
 * The whole message. Borrowed from the error; NULL for none.
 */
const char *mooring_error_message(const struct mooring_error *error);

/**
 * The class concerned, or NULL. Borrowed from the error.
 */
const char *mooring_error_class(const struct mooring_error *error);

/**
 * The attribute concerned, or NULL. Borrowed from the error.
 */
const char *mooring_error_attribute(const struct mooring_error *error);

/**
 * Whether running the whole transaction again is safe and may succeed.
 */
bool mooring_error_is_retryable(const struct mooring_error *error);

/**
 * For a "Conflict": whether the object was deleted, and not only changed.
 */
bool mooring_error_was_deleted(const struct mooring_error *error);

/**
 * Frees an error.
 */
void mooring_error_free(struct mooring_error *error);

/**
 * Makes a record of a class, without values.
 */
struct mooring_error *mooring_record_new(mooring_text class_name, struct mooring_record **out);

/**
 * The name of the record's class. Borrowed from the record; NULL for none.
 */
const char *mooring_record_class(const struct mooring_record *record);

/**
 * Sets an attribute to a copy of the value. It is checked against the map when it is stored.
 */
struct mooring_error *mooring_record_set(struct mooring_record *record,
                                         mooring_text attribute,
                                         struct mooring_value value);

/**
 * Gives an attribute. Its text or bytes are borrowed from the record, until that is changed, saved,
 * refreshed or freed.
 */
struct mooring_error *mooring_record_get(const struct mooring_record *record,
                                         mooring_text attribute,
                                         struct mooring_value *out);

/**
 * Gives copies of the records that a loaded association leads to: for a to-one, one or none.
 */
struct mooring_error *mooring_record_related(const struct mooring_record *record,
                                             mooring_text association,
                                             struct mooring_list **out);

/**
 * Frees a record.
 */
void mooring_record_free(struct mooring_record *record);

/**
 * The number of records in a list; 0 for none.
 */
size_t mooring_list_length(const struct mooring_list *list);

/**
 * Gives a copy of the record at `index`, counted from 0.
 */
struct mooring_error *mooring_list_get(const struct mooring_list *list,
                                       size_t index,
                                       struct mooring_record **out);

/**
 * The token of the page after this one, or NULL. Borrowed from the list.
 */
const char *mooring_list_next_token(const struct mooring_list *list);

/**
 * The token of the page before this one, or NULL. Borrowed from the list.
 */
const char *mooring_list_previous_token(const struct mooring_list *list);

/**
 * Frees a list.
 */
void mooring_list_free(struct mooring_list *list);

/**
 * Opens a broker on a config file. SQLite and flat files work without a plugin's library.
 */
struct mooring_error *mooring_open(mooring_text config_file, struct mooring_store **out);

/**
 * Gives the same broker with every class sent to one mechanism.
 */
struct mooring_error *mooring_on(const struct mooring_store *store,
                                 mooring_text mechanism,
                                 struct mooring_store **out);

/**
 * Has a broker create the tables of its maps that do not exist yet.
 */
struct mooring_error *mooring_create_schema(const struct mooring_store *store);

/**
 * Begins a transaction on a broker. It may outlive the broker.
 */
struct mooring_error *mooring_begin(const struct mooring_store *store, struct mooring_store **out);

/**
 * Commits a transaction, and frees its argument whatever the outcome.
 */
struct mooring_error *mooring_commit(struct mooring_store *transaction);

/**
 * Frees a broker; or rolls a transaction back, and frees it.
 */
void mooring_store_free(struct mooring_store *store);

/**
 * Gives the record of a class whose key is these `count` values, or NULL if there is none.
 */
struct mooring_error *mooring_get(const struct mooring_store *store,
                                  mooring_text class_name,
                                  mooring_values key,
                                  size_t count,
                                  struct mooring_record **out);

/**
 * Inserts the record if it is new, and else updates it. It gets its key and version.
 */
struct mooring_error *mooring_save(const struct mooring_store *store,
                                   struct mooring_record *record);

/**
 * Inserts the record. It gets its key and version.
 */
struct mooring_error *mooring_insert(const struct mooring_store *store,
                                     struct mooring_record *record);

/**
 * Updates the attributes that the record has. It gets its new version.
 */
struct mooring_error *mooring_update(const struct mooring_store *store,
                                     struct mooring_record *record);

/**
 * Reads the record anew.
 */
struct mooring_error *mooring_refresh(const struct mooring_store *store,
                                      struct mooring_record *record);

/**
 * Deletes the record's row, with what that cascades to. The record itself stays the caller's.
 */
struct mooring_error *mooring_delete(const struct mooring_store *store,
                                     const struct mooring_record *record);

/**
 * NULL.
 */
struct mooring_value mooring_null(void);

/**
 * True or false.
 */
struct mooring_value mooring_bool(bool value);

/**
 * A whole number.
 */
struct mooring_value mooring_int(int64_t value);

/**
 * A double.
 */
struct mooring_value mooring_float(double value);

/**
 * Text, which the value borrows. If it is null, using the value is an error.
 *
 * # Safety
 * The text ends in a NUL.
 */
struct mooring_value mooring_string(const char *text);

/**
 * Bytes, which the value borrows.
 */
struct mooring_value mooring_bytes(const void *data, size_t length);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* MOORING_H */
