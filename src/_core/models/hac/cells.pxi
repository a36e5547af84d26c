# Summing the rows' scores into cells, one for each site and period.
#
# A site's cells are stored in runs of consecutive periods. Short gaps are filled with zero cells,
# and a site with rows for half of the periods gets a cell for every period. So a panel with gaps
# is summed as fast as a balanced one.

cdef enum:
    LONGEST_FILLED_GAP = 3
    PREFETCH_ROWS = 12  # shuffled rows miss the cache, so their cells are fetched this far ahead


cdef struct Cells:
    Py_ssize_t sites, periods, width  # width counts the vectors of LANES scores in a cell
    const int64_t* time  # by period: its time. Only periods that have rows are numbered
    const int64_t* window  # period x (start, stop): the periods within its lags
    const int64_t* first_run  # by site, and then the number of runs
    const int64_t* first_cell  # by run, and then the number of cells
    const int64_t* run_period  # by run: its first period
    const lanes* values  # cell x width
    const uint8_t* used  # whether a cell has any row


cdef Cells read_cells(object source) except *:
    """Points into the arrays of a `Cells` of kernels/_hac.py."""
    cdef Cells cells
    cdef Py_ssize_t runs = len(source.run_period)
    cells.sites, cells.periods = len(source.first_run) - 1, len(source.time)
    cells.width = source.values.shape[1] // LANES
    cells.time = as_int64(source.time, cells.periods)
    cells.window = as_int64(source.window, 2 * cells.periods)
    cells.first_run = as_int64(source.first_run, cells.sites + 1)
    cells.first_cell = as_int64(source.first_cell, runs + 1)
    cells.run_period = as_int64(source.run_period, runs)
    cells.values = <lanes*>as_doubles(source.values, cells.first_cell[runs] * cells.width * LANES)
    cells.used = <uint8_t*>address(source.used, "uint8", cells.first_cell[runs])
    return cells


def number_rows(const uint64_t[:, ::1] words):
    """Numbers the distinct rows in order of appearance.

    Returns each row's number, and each number's first row.
    """
    cdef Py_ssize_t n = words.shape[0], count
    numbers, firsts = np.empty(n, np.int64), np.empty(n, np.int64)
    # Most panels have few sites and periods, so try small hash tables first: they stay in cache.
    most_bits = n.bit_length() + 1
    for bits in (15, 18, most_bits):
        count = hash_rows(words, numbers, firsts, min(bits, most_bits))
        if count >= 0:
            return numbers, firsts[:count]


cdef Py_ssize_t hash_rows(
    const uint64_t[:, ::1] words, int64_t[::1] number, int64_t[::1] first, int bits
) except -2:
    """Numbers the rows with a hash table of 2^bits slots and linear probing.

    Returns how many are distinct, or -1 if the table gets over half full.
    """
    cdef Py_ssize_t width = words.shape[1], row, i, count = 0
    cdef uint64_t slot, mask = (<uint64_t>1 << bits) - 1
    cdef int64_t[::1] table = np.zeros(mask + 1, np.int64)
    with nogil:
        for row in range(words.shape[0]):
            # In a sorted panel most rows repeat the one before.
            if row and equal_rows(&words[row, 0], &words[row - 1, 0], width):
                number[row] = number[row - 1]
                continue
            slot = 0
            for i in range(width):
                slot = (slot ^ slot >> 29 ^ words[row, i]) * 0x9E3779B97F4A7C15ULL
            slot = (slot ^ slot >> 32) * 0x9E3779B97F4A7C15ULL >> (64 - bits)
            while table[slot]:
                if equal_rows(&words[row, 0], &words[first[table[slot] - 1], 0], width):
                    break
                slot = (slot + 1) & mask
            if not table[slot]:
                if <uint64_t>count > mask // 2:
                    return -1
                first[count] = row
                count += 1
                table[slot] = count
            number[row] = table[slot] - 1
    return count


cdef inline bint equal_rows(const uint64_t* a, const uint64_t* b, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(width):
        if a[i] != b[i]:
            return False
    return True


def sort_rows(const int64_t[::1] rows, const int64_t[::1] key, Py_ssize_t keys):
    """A stable counting sort of `rows` by key[row], which must be under `keys`."""
    cdef Py_ssize_t n = rows.shape[0], i
    result = np.empty(n, np.int64)
    cdef int64_t[::1] ordered = result, next_place = np.zeros(keys + 1, np.int64)
    with nogil:
        for i in range(n):
            next_place[key[rows[i]] + 1] += 1
        for i in range(keys):
            next_place[i + 1] += next_place[i]
        for i in range(n):
            ordered[next_place[key[rows[i]]]] = rows[i]
            next_place[key[rows[i]]] += 1
    return result


def find_runs(
    const int64_t[::1] order, const int64_t[::1] site, const int64_t[::1] period, Py_ssize_t sites,
    Py_ssize_t periods,
):
    """Divides the rows into runs. `order` sorts them by site and then by period.

    Returns each row's cell, and the first_run, first_cell and run_period of `Cells`.
    """
    cdef Py_ssize_t n = order.shape[0], i, row, runs = 0, cells = 0
    cdef Py_ssize_t last_site = -1, last_period = 0
    cdef bint all_periods = False
    arrays = [np.empty(n, np.int64), np.zeros(sites + 1, np.int64), *np.empty((2, n + 1), np.int64)]
    cdef int64_t[::1] cell_of = arrays[0], first_run = arrays[1]
    cdef int64_t[::1] first_cell = arrays[2], run_period = arrays[3]
    cdef const int64_t[::1] row_counts = np.bincount(site, minlength=sites)
    with nogil:
        for i in range(n):
            row = order[i]
            if site[row] != last_site or not (
                all_periods or period[row] - last_period <= LONGEST_FILLED_GAP + 1
            ):
                all_periods = 2 * row_counts[site[row]] >= periods
                first_cell[runs], run_period[runs] = cells, 0 if all_periods else period[row]
                first_run[site[row] + 1] += 1
                runs += 1
            cell_of[row] = first_cell[runs - 1] + period[row] - run_period[runs - 1]
            cells = first_cell[runs - 1] + periods if all_periods else cell_of[row] + 1
            last_site, last_period = site[row], period[row]
        first_cell[runs] = cells
    return arrays[0], arrays[1].cumsum(), arrays[2][:runs + 1], arrays[3][:runs]


def add_rows(
    const double[:, ::1] scores, const int64_t[::1] cell_of, double[:, ::1] values,
    uint8_t[::1] used,
):
    """Sums the rows' scores in their cells' `values`, which need not be clear, and marks those."""
    cdef Py_ssize_t n = scores.shape[0], width = values.shape[1] // LANES, row, cell, j
    cdef Py_ssize_t columns = scores.shape[1], whole = columns // LANES
    cdef double* out
    with nogil:
        for row in range(n):
            prefetch_range(<lanes*>&values[cell_of[min(row + PREFETCH_ROWS, n - 1)], 0], width)
            out = &values[cell_of[row], 0]
            if used[cell_of[row]]:
                add_scaled(out, 1, &scores[row, 0], columns)
                continue
            used[cell_of[row]] = True
            (<lanes*>out)[width - 1] = splat(0.0)
            for j in range(whole):  # adding zero keeps this from becoming a call of memcpy
                (<lanes*>out)[j] = (<const lanes*>&scores[row, 0])[j] + 0.0
            for j in range(whole * LANES, columns):
                out[j] = scores[row, j] + 0.0
        for cell in range(values.shape[0]):
            if not used[cell]:
                clear_lanes(<lanes*>&values[cell, 0], width)
