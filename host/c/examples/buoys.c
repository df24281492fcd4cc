/* Keeps a register of buoys. Run it with the config file beside it. */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "mooring.h"

static void must(mooring_error *error) {
    if (error) {
        fprintf(stderr, "buoys: %s\n", mooring_error_message(error));
        exit(1);
    }
}

static void expect_refusal(const char *what, mooring_error *error) {
    printf("%s: %s\n", what, error ? mooring_error_kind(error) : "accepted");
    mooring_error_free(error);
}

static mooring_error *add(const mooring_store *store, const char *name, const char *depth) {
    mooring_record *buoy;
    must(mooring_record_new("Buoy", &buoy));
    must(mooring_record_set(buoy, "name", mooring_string(name)));
    must(mooring_record_set(buoy, "depth", mooring_string(depth)));
    mooring_error *error = mooring_insert(store, buoy);
    mooring_record_free(buoy);
    return error;
}

static void print_pages(const mooring_store *store, const mooring_criteria *criteria) {
    mooring_list *page;
    must(mooring_page(store, criteria, 2, NULL, &page));
    while (page) {
        printf("page:");
        for (size_t at = 0; at < mooring_list_length(page); at++) {
            mooring_record *buoy;
            mooring_value name, depth;
            must(mooring_list_get(page, at, &buoy));
            must(mooring_record_get(buoy, "name", &name));
            must(mooring_record_get(buoy, "depth", &depth));
            printf(" %s (%s m)", name.data, depth.data);
            mooring_record_free(buoy);
        }
        printf("\n");
        mooring_list *next = NULL;
        if (mooring_list_next_token(page)) {
            must(mooring_page(store, criteria, 2, mooring_list_next_token(page), &next));
        }
        mooring_list_free(page);
        page = next;
    }
}

int main(int count, char **arguments) {
    mooring_store *broker, *transaction;
    must(mooring_open(count > 1 ? arguments[1] : "mooring.toml", &broker));
    must(mooring_create_schema(broker));

    must(mooring_begin(broker, &transaction));
    must(add(transaction, "Nordgrund", "12.5"));
    must(add(transaction, "Østflak", "31"));
    must(add(transaction, "Keel's Rest", "8.2"));
    must(add(transaction, "Shallows", "1.5"));
    must(mooring_commit(transaction));

    must(mooring_begin(broker, &transaction));
    must(add(transaction, "Never laid", "20"));
    mooring_store_free(transaction);

    mooring_criteria *deep;
    mooring_value least = mooring_int(5);
    must(mooring_criteria_new(broker, "Buoy", &deep));
    must(mooring_criteria_filter(deep, "depth", ">", &least, 1));
    must(mooring_criteria_order(deep, "depth desc"));
    print_pages(broker, deep);

    mooring_record *mine, *theirs;
    mooring_value key = mooring_int(1);
    must(mooring_get(broker, "Buoy", &key, 1, &mine));
    must(mooring_get(broker, "Buoy", &key, 1, &theirs));
    must(mooring_record_set(theirs, "serviced", mooring_string("2027-04-30")));
    must(mooring_save(broker, theirs));
    expect_refusal("a stale copy", mooring_save(broker, mine));
    expect_refusal("a second Shallows", add(broker, "Shallows", "2"));
    expect_refusal("a depth too fine", add(broker, "Fine", "2.25"));
    expect_refusal("a null record", mooring_save(broker, NULL));

    uint64_t left;
    must(mooring_refresh(broker, mine));
    must(mooring_delete(broker, mine));
    must(mooring_criteria_where(deep, "serviced is null"));
    must(mooring_count(broker, deep, &left));
    printf("deep buoys still to service: %" PRIu64 "\n", left);

    mooring_record_free(mine);
    mooring_record_free(theirs);
    mooring_criteria_free(deep);
    mooring_store_free(broker);
    return 0;
}
