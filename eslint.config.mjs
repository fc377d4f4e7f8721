import js from "@eslint/js";
import globals from "globals";

// The scripts are joined into one, and each names what it takes from and gives to the others.
export default [
  js.configs.recommended,
  {
    languageOptions: { ecmaVersion: 2022, sourceType: "script", globals: globals.browser },
    rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" },
  },
  { files: ["**/*.mjs"], languageOptions: { sourceType: "module" } },
];
