// Light or dark: the system's setting, until the reader chooses.

function rememberedTheme(theme) {
  try {
    if (theme) localStorage.setItem("fedjoule-theme", theme);
    return localStorage.getItem("fedjoule-theme");
  } catch {
    // A browser may refuse storage, to a file above all.
    return theme;
  }
}

function followTheme(onChange) {
  const root = document.documentElement.dataset;
  const prefersDark = matchMedia("(prefers-color-scheme: dark)");
  if (rememberedTheme()) root.theme = rememberedTheme();
  prefersDark.onchange = onChange;
  find("#theme").onclick = () => {
    const isDark = root.theme ? root.theme === "dark" : prefersDark.matches;
    root.theme = rememberedTheme(isDark ? "light" : "dark");
    onChange();
  };
}
