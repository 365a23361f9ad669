# Converts what R gives to Hushsum's objects, and what they give back. reticulate itself refuses
# formulas, turns a logical NA into TRUE, and needs a NumPy of its own age for data frames.
local({
  takes_a_list <- c("features", "times", "sites", "steps", "terms", "columns", "missing")

  column_for_python <- function(x) {
    if (is.character(x) || is.factor(x)) {
      kind <- if (is.factor(x)) "factor" else "character"
      x <- as.factor(x)
      return(list(kind, as.numeric(x), as.list(enc2utf8(levels(x)))))
    }
    if (inherits(x, "POSIXt")) x <- as.POSIXct(format(x, "%F %T"), tz = "UTC")
    if (inherits(x, "difftime")) x <- as.numeric(x, units = "days")
    if (!is.atomic(x) || !is.null(dim(x))) return(list("nested", NaN, list()))
    list(class(x)[1], as.numeric(x), list())
  }

  for_python <- function(x, name = "") {
    if (inherits(x, "python.builtin.object")) return(x)
    if (inherits(x, "formula")) return(paste(deparse(x, 500), collapse = " "))
    if (is.data.frame(x)) {
      module <- reticulate::import("hushsum._api.reticulate", convert = FALSE)
      return(module$data_frame(as.list(names(x)), unname(lapply(x, column_for_python))))
    }
    if (is.null(x) || is.function(x)) return(x)
    if (is.factor(x)) x <- as.character(x)
    if (is.list(x) || length(x) != 1 || !is.null(names(x)) || name %in% takes_a_list) {
      x <- as.list(x)
      x[] <- Map(for_python, x, if (is.null(names(x))) rep("", length(x)) else names(x))
      return(x)
    }
    if (is.double(x) && isTRUE(x == round(x) && abs(x) < 2^31)) as.integer(x) else x
  }

  for_r <- function(x) {
    module <- reticulate::import("hushsum._api.reticulate")
    parts <- module$parts_for_r(x)
    if (is.null(parts)) return(reticulate::py_to_r(x))
    if (!is.null(parts$values)) {
      values <- unlist(parts$values)
      return(if (length(parts$shape) == 2) matrix(values, parts$shape[[1]], byrow = TRUE) else values)
    }
    table <- as.data.frame(lapply(parts$columns, unlist), check.names = FALSE)
    if (!is.null(parts$row_names)) rownames(table) <- unlist(parts$row_names)
    table
  }

  attribute <- function(x, name) {
    value <- reticulate::py_get_attr(x, name)
    builtins <- reticulate::import_builtins()
    if (!builtins$callable(value)) return(for_r(value))
    function(...) {
      given <- for_python(list(...))
      named <- if (is.null(names(given))) logical(length(given)) else nzchar(names(given))
      module <- reticulate::import("hushsum._api.reticulate", convert = FALSE)
      for_r(module$call(value, unname(given[!named]), given[named]))
    }
  }

  for (class in reticulate::import("hushsum._api.reticulate")$CLASSES) {
    registerS3method("$", class, attribute, envir = baseenv())
  }
  NULL
})
