/*
 * A Spin model of docs/spec/key-tree.md. docs/dev/model.md says how to run it, and what it leaves out.
 *
 * There is one policy, with three stores and two catalogs. Catalog 0 is in use, and catalog 1 is a copy.
 * Every page has two data keys: one of a record that stays, and one of the record that may be erased.
 * So a keyring is two sets of pages: those that it lists, and those whose second slot is not punctured.
 *
 * KEKs and pages are numbered in the order in which they are made, and a set of them is a bit mask.
 * Each d_step is one commit or one call to one store, and Spin tries them in every order. Nothing makes a
 * store answer, so any store can lag or be out of reach for any length of time.
 */

/* ---- Scenarios: -DSCENARIO=... ---- */

#define BACKUP  1  /* The copy is a backup, taken at any step and never put to use. */
#define RESTORE 2  /* At any step, any number of times, the backup is taken again or the two change places. */
#define FORK    3  /* The copy is taken at any step, and from then on both do everything. */
#define TRIAL   4  /* Like FORK, but the copy only runs upkeep, once a quorum has a newer keyring. */

#ifndef SCENARIO
#define SCENARIO BACKUP
#endif
#ifndef KEKS
#define KEKS 3     /* With the first. 3 or 4. */
#endif
#ifndef PAGES
#define PAGES 2    /* With the first, which exists from the start. */
#endif
#ifndef ERASURE
#define ERASURE 1  /* Whether the record may be erased. */
#endif
#ifndef RECOVERY
#define RECOVERY 0 /* Whether to check, in every state, that a rotation can still finish. */
#endif
#ifndef STEPWISE
#define STEPWISE 0 /* Whether Place too calls one store at a time. Otherwise it is one step. */
#endif
#ifndef N
#define N 3        /* With fewer than 3, each KEK is at any N of the stores. */
#endif
#ifndef K
#define K 2
#endif

#define STORES 3
#define QUORUM (K > N - K + 1 -> K : N - K + 1)

/* ---- Planted bugs: -DBUG=... Each breaks one rule of the specification. ---- */

#define NO_PUNCTURE            1
#define LATE_PAGE_LEFT_OUT     2
#define ROW_UNDER_OLD_KEK      3
#define DESTROY_BEFORE_PUBLISH 4
#define PUBLISH_TO_ONE_STORE   5
#define TAKE_ANY_SEQUENCE      6
#define TAKE_WHILE_MARKED      7
#define OBEY_ANY_ORDER         8
#define SPARE_ONLY_THE_NEWEST  9
#define OLD_KEK_NOT_CHECKED    10
#define NO_SECOND_LOOK         11
#define LOOK_BEFORE_DEATH      12
#define LOOK_AT_ONE_STORE      13
#define ABANDONED_KEK_SPARED   14
#define SECOND_KEYRING         15
#define ADOPT_WITHOUT_PAGE     16
#define ADOPT_ONLY_NEWER       17
#define ADOPT_AND_RESUME       18
#define FINAL_WITHOUT_PAGES    19
#define MERGE_DURING_ROTATION  20
#define UPKEEP_AFTER_ADOPTION  21
#define UPKEEP_WHILE_BEHIND    22
#define SEQUENCE_FROM_CATALOG  23
#define NEVER_REPLACE          24

#ifndef BUG
#define BUG 0
#endif

/* ---- State ---- */

typedef Keyring {
    byte sequence;
    byte pages;     /* The pages that it lists. */
    byte intact     /* Those in which the record's slot is not punctured. */
}

typedef Store {
    byte assigned;  /* The KEKs whose manifests name this store. */
    byte placed;    /* Those whose fragments it was given. It lists them for good. */
    byte marked;    /* Those marked for destruction. A mark also keeps out a fragment that comes later. */
    byte took;      /* Those whose keyrings it took. It keeps each until that KEK is marked. */
    byte newest     /* The KEK of the newest keyring that it knows. */
}

typedef Catalog {
    byte kek;       /* The current one. */
    Keyring ring;
    byte pages;
    bool adopted;   /* Whether the current KEK came by adoption. */
    byte request;   /* Every page that existed anywhere when the record's erasure was asked for here. */
    bool switched;  /* Whether a rotation is between its switch and its end. */
    byte included;  /* `request`, if that rotation includes the erasure. */

    /* Only planted bugs set these. */
    byte begun;     /* The new KEK, from Place to Switch. */
    byte spared     /* KEKs that the rotation neither destroys nor waits for. */
}

/* What a rotating process has in memory until its switch. After that, any process can take any step. */
mtype = { Idle, Copy, Place, Switch };
typedef Process {
    mtype step = Idle;
    byte kek;       /* The one that it generated. */
    byte left_out;  /* The pages that the new keyring will not list. */
    byte sequence   /* The new keyring's. */
}

#define ALL_KEKS (KEKS + RECOVERY)  /* A recovery gets one more. */

Store store[STORES];
Catalog catalog[2];
Process process[2];
Keyring published[ALL_KEKS];  /* By KEK: the keyring that its stores have. */
byte rows[ALL_KEKS];          /* By KEK: the pages whose own rows have a seed under it. */
byte keks_made = 1;
byte written = 1;             /* All pages. */
bool copied;                  /* Whether catalog 1 exists. */
bool on_trial;                /* Whether someone has started it, in TRIAL. */

/* What only the properties read. */
byte exposed[ALL_KEKS];       /* By KEK: the record's keys that any row or keyring ever had under it. */
byte asked;                   /* The record's keys that some catalog was asked to erase. */
byte final;                   /* Those whose erasure some catalog has called final. */
bool was_whole = true;        /* Catalog 0 could open all of its keys when it was last restored. */
bool copy_is_earlier;         /* Catalog 1 is an earlier copy of catalog 0, and not a later one. */
bool recovered;

hidden byte i, j, swapped, seeds, punctured, unused, each_store, each_kek;  /* Scratch, within one d_step. */

/* ---- Questions about the state ---- */

#define ONLY(x)          (1 << (x))
#define ALL_PAGES        (ONLY(PAGES) - 1)
#define HAS(set, x)      (((set) >> (x)) & 1)
#define ADD(set, more)   set = set | (more)
#define WITHIN(a, b)     (((a) & ~(b)) == 0)
#define COUNT(field, x)  (HAS(store[0].field, x) + HAS(store[1].field, x) + HAS(store[2].field, x))
#define ANYWHERE(field)  (store[0].field | store[1].field | store[2].field)
#define ANY_KEK(test, c) (test(c, 0) || test(c, 1) || test(c, 2) || KEKS > 3 && test(c, KEKS - 1))
#define AT(c, name)      (process[c].step == name)

/* The KEKs that are marked at N - K + 1 stores. */
#if N - K == 0
#define DEAD ANYWHERE(marked)
#elif N - K == 1
#define DEAD (store[0].marked & store[1].marked | store[2].marked & (store[0].marked | store[1].marked))
#else
#define DEAD (store[0].marked & store[1].marked & store[2].marked)
#endif
#define ALIVE(k) (!HAS(DEAD, k))

#define KEYRINGS(s)        (store[s].took & ~store[s].marked)
#define KEYRING_COPIES(k)  (HAS(KEYRINGS(0), k) + HAS(KEYRINGS(1), k) + HAS(KEYRINGS(2), k))
#define NEWEST_SEQUENCE(s) published[store[s].newest].sequence

/* The pages that catalog c lacks and its keyring lists. */
#define MISSING(c) (catalog[c].ring.pages & ~catalog[c].pages)

#define QUORUM_HAS_NEWER(c, k) \
    (KEYRING_COPIES(k) >= QUORUM && published[k].sequence > catalog[c].ring.sequence)
#define IS_RUNNING(c) (c == 0 || (SCENARIO == TRIAL -> on_trial : copied))

/* ---- Proxies and operators ---- */

inline write_page(c, k) {
    j = written + 1;  /* The lowest bit that is not set. */
    ADD(catalog[c].pages, j);
    ADD(rows[k], j);
    ADD(exposed[k], j);
    ADD(written, j)
}

inline erase(c) {
    catalog[c].request = written;
    asked = written
}

#define EACH_KEYRING_FIELD(act, a, b) \
    act(a.sequence, b.sequence); act(a.pages, b.pages); act(a.intact, b.intact)
#define EACH_CATALOG_FIELD(act, a, b) \
    act(a.kek, b.kek); EACH_KEYRING_FIELD(act, a.ring, b.ring); act(a.pages, b.pages); \
    act(a.adopted, b.adopted); act(a.request, b.request); act(a.switched, b.switched); \
    act(a.included, b.included); act(a.begun, b.begun); act(a.spared, b.spared)
#define ASSIGN(a, b) a = b
#define SWAP(a, b)   swapped = a; a = b; b = swapped

/* ---- A rotation, up to its switch ---- */

/* In TRIAL nobody attends to the copy, so only upkeep could begin a rotation there. */
#define UPKEEP_MAY_ROTATE(c) (BUG == (catalog[c].adopted -> UPKEEP_AFTER_ADOPTION : UPKEEP_WHILE_BEHIND))
#define MAY_ROTATE(c) \
    (AT(c, Idle) && ALIVE(catalog[c].kek) && (SCENARIO != TRIAL || c == 0 || UPKEEP_MAY_ROTATE(c)) \
     && !(BUG == NEVER_REPLACE && catalog[c].switched))

/* Replaces any unfinished rotation. `drops` says whether an operator gives up the missing pages. */
inline begin(c, drops) {
#if BUG == ABANDONED_KEK_SPARED
    catalog[c].spared = ~ONLY(0) & ~ONLY(catalog[c].kek);
#endif
    catalog[c].switched = false;
    catalog[c].included = (!MISSING(c) || drops || BUG == FINAL_WITHOUT_PAGES -> catalog[c].request : 0);
    process[c].left_out = (drops -> MISSING(c) : 0) | (BUG == LATE_PAGE_LEFT_OUT -> ALL_PAGES & ~written : 0);
    process[c].step = Copy
}

/* Gives the new KEK its number, and the N stores from `first` on. */
inline start_placing(c, first) {
    process[c].kek = keks_made;
    keks_made++;
#if BUG == SECOND_KEYRING
    catalog[c].begun = process[c].kek;
#endif
    for (i : first .. first + N - 1) {
        ADD(store[i % STORES].assigned, ONLY(process[c].kek));
        ADD(store[i % STORES].placed, (STEPWISE -> 0 : ONLY(process[c].kek)))
    }
    process[c].step = Place
}

#define TAKES_FRAGMENT(c, s) HAS(store[s].assigned & ~store[s].placed & ~store[s].marked, process[c].kek)

inline place(c, s) {
    ADD(store[s].placed, ONLY(process[c].kek))
}

#define MAY_SWITCH(c) \
    (COUNT(placed, process[c].kek) == N && ALIVE(process[c].kek) \
     && (ALIVE(catalog[c].kek) || BUG == OLD_KEK_NOT_CHECKED))

/* Of the stores within reach, s knows the highest sequence. */
inline choose_sequence(c, s) {
    j = (BUG == SEQUENCE_FROM_CATALOG -> 0 : NEWEST_SEQUENCE(s));
    process[c].sequence = 1 + (j > catalog[c].ring.sequence -> j : catalog[c].ring.sequence);
#if BUG == NO_SECOND_LOOK
    catalog[c].spared = ~store[s].placed;
#endif
    process[c].step = Switch
}

inline stop_process(c) {
    process[c].step = Idle;
    process[c].kek = 0;
    process[c].left_out = 0;
    process[c].sequence = 0
}

inline switch(c) {
    seeds = rows[catalog[c].kek] & catalog[c].pages;
    punctured = (BUG == NO_PUNCTURE -> 0 : catalog[c].included & catalog[c].pages);
    catalog[c].ring.pages = (catalog[c].ring.pages | seeds) & ~process[c].left_out;
    catalog[c].ring.intact = (catalog[c].ring.intact | seeds) & ~process[c].left_out & ~punctured;
    catalog[c].ring.sequence = process[c].sequence;
    catalog[c].kek = process[c].kek;
    catalog[c].adopted = false;
    catalog[c].begun = 0;
    catalog[c].switched = true;
    ADD(exposed[catalog[c].kek], catalog[c].ring.intact);
    stop_process(c)
}

/* ---- Publish, Destroy and Log ---- */

#define IS_NEWEST(c, s) (store[s].newest == catalog[c].kek || catalog[c].ring.sequence > NEWEST_SEQUENCE(s))

/* A store's rule 1. */
#define TAKES_KEYRING(c, s) \
    (HAS(store[s].assigned & ~store[s].took, catalog[c].kek) \
     && (IS_NEWEST(c, s) || BUG == TAKE_ANY_SEQUENCE) \
     && (!HAS(store[s].marked, catalog[c].kek) || BUG == TAKE_WHILE_MARKED))

inline publish(c, s) {
    if
    :: !HAS(ANYWHERE(took), catalog[c].kek) ->
        EACH_KEYRING_FIELD(ASSIGN, published[catalog[c].kek], catalog[c].ring)
    :: else
    fi;
    ADD(store[s].took, ONLY(catalog[c].kek));
    store[s].newest = catalog[c].kek
}

#define ENOUGH_STORES   (BUG == DESTROY_BEFORE_PUBLISH -> 0 : (BUG == PUBLISH_TO_ONE_STORE -> 1 : QUORUM))
#define IS_PUBLISHED(c) (COUNT(took, catalog[c].kek) >= ENOUGH_STORES)

/* A store's rule 2. */
#if BUG == OBEY_ANY_ORDER
#define OBEYS(c, s, k) true
#elif BUG == SPARE_ONLY_THE_NEWEST
#define OBEYS(c, s, k) (k == 0 || k != store[s].newest)
#else
#define OBEYS(c, s, k) IS_NEWEST(c, s)
#endif

/* A real rotation orders the KEKs that it has found. This one may order any, which is harder to survive. */
#define OTHERS(c, keks)   ((keks) & ~ONLY(catalog[c].kek) & ~catalog[c].spared)
#define DESTROYS(c, s, k) \
    (HAS(OTHERS(c, store[s].assigned & ~store[s].marked & ANYWHERE(placed)), k) \
     && IS_PUBLISHED(c) && OBEYS(c, s, k))

inline destroy(c, s, k) {
    ADD(store[s].marked, ONLY(k));
    if
    :: HAS(ANYWHERE(took), catalog[c].kek) && IS_NEWEST(c, s) -> store[s].newest = catalog[c].kek
    :: else
    fi
}

/* A rotation first sees the other KEKs dead, and then asks the stores for their lists. Lists only grow, and
   the dead stay dead. So if it finds no further KEK, this was true when it began to ask. */
#define LISTS_ONLY_DEAD(c, s) WITHIN(OTHERS(c, store[s].placed), DEAD)
#define CLEAN_LISTS(c)        (LISTS_ONLY_DEAD(c, 0) + LISTS_ONLY_DEAD(c, 1) + LISTS_ONLY_DEAD(c, 2))
#define MAY_LOG(c) \
    (IS_PUBLISHED(c) && !ALIVE(0) && CLEAN_LISTS(c) > (BUG == LOOK_AT_ONE_STORE -> 0 : STORES - N))

inline end_rotation(c) {
    catalog[c].switched = false;
    catalog[c].included = 0;
    catalog[c].begun = 0
}

inline log(c) {
    ADD(final, catalog[c].included);
    end_rotation(c)
}

/* ---- An older catalog ---- */

/* Any keyring that qualifies may be the newest within reach, so the model tries each. */
#define IS_ON_OFFER(c, k) \
    (HAS((KEYRINGS(0) | KEYRINGS(1) | KEYRINGS(2)) & ~DEAD, k) && k != catalog[c].kek \
     && (published[k].sequence > catalog[c].ring.sequence \
         || !ALIVE(catalog[c].kek) && BUG != ADOPT_ONLY_NEWER))
#define COVERED(k) (published[k].pages | rows[k])
#define MAY_ADOPT(c, k) \
    (IS_ON_OFFER(c, k) && (WITHIN(catalog[c].pages, COVERED(k)) || BUG == ADOPT_WITHOUT_PAGE))

inline adopt(c, k) {
    catalog[c].kek = k;
    EACH_KEYRING_FIELD(ASSIGN, catalog[c].ring, published[k]);
    catalog[c].adopted = (SCENARIO == TRIAL);  /* Only upkeep reads it. */
#if BUG != ADOPT_AND_RESUME
    end_rotation(c)
#endif
}

/* cpod restore --force */
#define MUST_FORCE(c) (!ALIVE(catalog[c].kek) && !ANY_KEK(MAY_ADOPT, c))

inline give_up_pages(c, k) {
    catalog[c].pages = catalog[c].pages & COVERED(k);
    was_whole = true;
    copy_is_earlier = false
}

/* ---- Properties ---- */

/* Whether a keyring and the rows under KEK k give every key of catalog c that nobody asked to erase. */
#define GIVES_ALL(c, keyring, k) WITHIN(catalog[c].pages, keyring.pages & (keyring.intact | asked) | rows[k])
#define OPENS_ALONE(c)           (ALIVE(catalog[c].kek) && GIVES_ALL(c, catalog[c].ring, catalog[c].kek))
#define OPENS_BY_ADOPTING(c, k)  (MAY_ADOPT(c, k) && GIVES_ALL(c, published[k], k))
#define IS_WHOLE(c)              (OPENS_ALONE(c) || ANY_KEK(OPENS_BY_ADOPTING, c))

#define UNMARKED(k)              (!HAS(ANYWHERE(marked), k))
#define ANY_K_STORES_DO(c, k)    (OPENS_BY_ADOPTING(c, k) && UNMARKED(k) && KEYRING_COPIES(k) > N - K)
#define IS_SAFE_AT_STORES(c, k)  (k == 0 && ALIVE(0) || KEYRING_COPIES(k) >= QUORUM)
#define LEAKS(c, k)              (exposed[k] & final && ALIVE(k))

/* Each property has a variable, so that pan names the one that fails. */
hidden byte no_key_is_lost, earlier_copy_opens, some_fork_survives, no_erased_key_is_reachable, can_finish;

inline check() {
    no_erased_key_is_reachable = !ANY_KEK(LEAKS, 0);
    assert(no_erased_key_is_reachable);
#if SCENARIO == FORK
    /* One fork can cost the other its pages. But one of the two has all of its own, and the stores have a
       live KEK and its keyring, for when both catalogs are lost. */
    some_fork_survives = (IS_WHOLE(0) || copied && IS_WHOLE(1)) && ANY_KEK(IS_SAFE_AT_STORES, 0);
    assert(some_fork_survives);
#else
    no_key_is_lost = !was_whole || IS_WHOLE(0);
    assert(no_key_is_lost);
#endif
#if SCENARIO == BACKUP
    earlier_copy_opens = !copied || OPENS_ALONE(1) && UNMARKED(catalog[1].kek) || ANY_KEK(ANY_K_STORES_DO, 1);
    assert(earlier_copy_opens);
#elif SCENARIO == RESTORE
    earlier_copy_opens = !copy_is_earlier || IS_WHOLE(1);
    assert(earlier_copy_opens);
#endif
}

#define EACH_STORE(condition, action) \
    for (each_store : 0 .. STORES - 1) { if :: condition -> action :: else fi }

/* Publish, Destroy and Log, with every store answering. */
inline finish_undisturbed() {
    EACH_STORE(TAKES_KEYRING(0, each_store), publish(0, each_store));
    for (each_kek : 0 .. ALL_KEKS - 1) {
        EACH_STORE(DESTROYS(0, each_store, each_kek), destroy(0, each_store, each_kek))
    }
    if :: MAY_LOG(0) -> log(0) :: else fi
}

/* The faults end, the other catalog stops, and an operator erases the record with one more rotation. */
inline recover() {
    stop_process(0);
    for (each_kek : 1 .. KEKS - 1) {
        if
        :: !ALIVE(catalog[0].kek) && IS_ON_OFFER(0, each_kek) ->
            give_up_pages(0, each_kek);
            adopt(0, each_kek)
        :: else
        fi
    }
    if :: catalog[0].switched -> finish_undisturbed() :: else fi;
    erase(0);
    can_finish = false;
    if
    :: MAY_ROTATE(0) ->
        begin(0, true);
        start_placing(0, 0);
        EACH_STORE(TAKES_FRAGMENT(0, each_store), place(0, each_store));
        each_store = (NEWEST_SEQUENCE(0) > NEWEST_SEQUENCE(1) -> 0 : 1);
        each_store = (NEWEST_SEQUENCE(2) > NEWEST_SEQUENCE(each_store) -> 2 : each_store);
        choose_sequence(0, each_store);
        switch(0);
        finish_undisturbed();
        can_finish = (final == written)
    :: else
    fi;
    assert(can_finish)
}

/* ---- Fewer states ---- */

/* A field that names no KEK is 0, so this always has the first KEK. */
#define USED_BY(c) (ONLY(catalog[c].kek) | ONLY(process[c].kek) | ONLY(catalog[c].begun))

/* Nobody will use a KEK again that no catalog or process has, if it is dead or never encrypted anything.
   Marking it everywhere joins many states into one. RECOVERY leaves the live ones for a rotation. */
inline forget_unused_keks() {
    unused = ~USED_BY(0) & ~USED_BY(1) & (DEAD | (RECOVERY -> 0 : ~ANYWHERE(took))) | DEAD & ONLY(0);
    for (i : 1 .. KEKS - 1) {
        if
        :: HAS(unused, i) && exposed[i] && ALIVE(i) -> unused = unused & ~ONLY(i)
        :: HAS(unused & DEAD, i) -> published[i].pages = 0; published[i].intact = 0; exposed[i] = 0
        :: else
        fi
    }
    for (i : 0 .. STORES - 1) {
        ADD(store[i].placed, unused & store[i].assigned);
        ADD(store[i].marked, unused & store[i].assigned);
        store[i].took = store[i].took & ~unused
    }
}

/* The stores are alike, so states that differ only in their order are one. */
#define RANK(s) \
    (store[s].assigned | store[s].placed << 5 | store[s].marked << 10 \
     | store[s].took << 15 | store[s].newest << 20)

inline sort_stores() {
    for (i : 0 .. 2) {
        j = i % 2;
        if
        :: RANK(j) < RANK(j + 1) ->
            SWAP(store[j].assigned, store[j + 1].assigned);
            SWAP(store[j].placed, store[j + 1].placed);
            SWAP(store[j].marked, store[j + 1].marked);
            SWAP(store[j].took, store[j + 1].took);
            SWAP(store[j].newest, store[j + 1].newest)
        :: else
        fi
    }
}

/* ---- What can happen ---- */

#define MAY_FINISH(c) (catalog[c].switched && AT(c, Idle) && IS_RUNNING(c))

/* What catalog c's rotation asks of store s. */
#define CALLS(c, s) \
    :: d_step { AT(c, Copy) && keks_made < KEKS && (s == 0 || N < STORES) -> start_placing(c, s) } \
    :: d_step { STEPWISE && AT(c, Place) && TAKES_FRAGMENT(c, s) -> place(c, s) } \
    :: d_step { AT(c, Place) && MAY_SWITCH(c) -> choose_sequence(c, s) } \
    :: d_step { MAY_FINISH(c) && TAKES_KEYRING(c, s) -> publish(c, s) } \
    :: d_step { MAY_FINISH(c) && DESTROYS(c, s, 0) -> destroy(c, s, 0) } \
    :: d_step { MAY_FINISH(c) && DESTROYS(c, s, 1) -> destroy(c, s, 1) } \
    :: d_step { MAY_FINISH(c) && DESTROYS(c, s, 2) -> destroy(c, s, 2) } \
    :: d_step { KEKS > 3 && MAY_FINISH(c) && DESTROYS(c, s, 3) -> destroy(c, s, 3) }

#define ADOPTIONS(c, k) \
    :: d_step { AT(c, Idle) && MAY_ADOPT(c, k) && IS_RUNNING(c) -> adopt(c, k) } \
    :: d_step { \
        AT(c, Idle) && IS_ON_OFFER(c, k) && MUST_FORCE(c) && IS_RUNNING(c) -> \
        give_up_pages(c, k); \
        adopt(c, k) \
    }

/* All that is done with catalog c, by its proxies, its operators and upkeep. */
proctype deployment(bit c) provided (!recovered) {
end:
    do
    :: atomic {
        if
        :: d_step {
            written != ALL_PAGES && ALIVE(catalog[c].kek) && IS_RUNNING(c) ->
            each_kek = catalog[c].kek;
            write_page(c, each_kek)
        }
        :: d_step { ERASURE && !catalog[c].request && IS_RUNNING(c) -> erase(c) }
        :: d_step {  /* Merge missing pages in from the other catalog. */
            MISSING(c) & catalog[1 - c].pages && IS_RUNNING(c) &&
            (AT(c, Idle) || BUG == MERGE_DURING_ROTATION) ->
            ADD(catalog[c].pages, MISSING(c) & catalog[1 - c].pages)
        }

        :: d_step { keks_made < KEKS && MAY_ROTATE(c) && IS_RUNNING(c) -> begin(c, false) }
        :: d_step { keks_made < KEKS && MAY_ROTATE(c) && IS_RUNNING(c) && MISSING(c) -> begin(c, true) }
        CALLS(c, 0)
        CALLS(c, 1)
        CALLS(c, 2)
        :: d_step { AT(c, Switch) -> switch(c) }
        :: d_step { MAY_FINISH(c) && MAY_LOG(c) -> log(c) }
        :: d_step {  /* Crash. */
            !AT(c, Idle) ->
            stop_process(c);
            catalog[c].included = (catalog[c].switched || catalog[c].begun -> catalog[c].included : 0)
        }

        ADOPTIONS(c, 1)
        ADOPTIONS(c, 2)
#if KEKS > 3
        ADOPTIONS(c, 3)
#endif

        :: d_step {  /* Back up. */
            c == 0 && (!copied || SCENARIO == RESTORE) ->
            EACH_CATALOG_FIELD(ASSIGN, catalog[1], catalog[0]);
            copied = true;
            copy_is_earlier = was_whole && SCENARIO == RESTORE
        }
#if SCENARIO == RESTORE
        :: d_step {  /* Restore. What was in use becomes the backup. */
            copied && AT(0, Idle) ->
            EACH_CATALOG_FIELD(SWAP, catalog[0], catalog[1]);
            was_whole = IS_WHOLE(0);
            copy_is_earlier = false
        }
#elif SCENARIO == TRIAL
        :: d_step { c == 1 && copied && !on_trial && ANY_KEK(QUORUM_HAS_NEWER, 1) -> on_trial = true }
#endif

#if BUG == ROW_UNDER_OLD_KEK
        :: d_step { written != ALL_PAGES && ALIVE(0) -> write_page(c, 0) }
#elif BUG == SECOND_KEYRING
        :: d_step {
            AT(c, Idle) && catalog[c].begun && !catalog[c].switched ->
            process[c].kek = catalog[c].begun;
            process[c].step = Place
        }
#elif BUG == LOOK_BEFORE_DEATH
        :: d_step { MAY_FINISH(c) && !ALIVE(0) -> catalog[c].spared = ~ANYWHERE(placed) }
#endif
        fi;
        d_step { forget_unused_keks(); sort_stores(); check() }
    }
    od
}

/* pan lists the statements that it never reached. If it does not list a printf, that state exists. */
#define MAY_DESTROY(c)           (MAY_FINISH(c) && IS_PUBLISHED(c))
#define EXAMPLE(condition, text) :: atomic { condition -> printf(text) }

proctype observer() provided (!recovered) {
end:
    do
    EXAMPLE(final, "an erasure is final")
    EXAMPLE(final && copied && !ALIVE(catalog[1].kek) && IS_WHOLE(1), "a copy can adopt after an erasure")
    EXAMPLE(MISSING(0), "a catalog has adopted and lacks pages")
    EXAMPLE(copied && !IS_WHOLE(1), "a copy has lost pages")
    EXAMPLE(catalog[0].kek != catalog[1].kek && MAY_DESTROY(0) && MAY_DESTROY(1), "two rotations destroy")
#if RECOVERY
    :: d_step { recover(); recovered = true }
#endif
    od
}

init {
    atomic {
        catalog[0].pages = 1;
        rows[0] = 1;
        exposed[0] = 1;
        d_step { for (i : 0 .. N - 1) { store[i].assigned = 1; store[i].placed = 1 }; skip };
        run deployment(0);
#if SCENARIO == FORK || SCENARIO == TRIAL
        run deployment(1);
#endif
        run observer()
    }
}
