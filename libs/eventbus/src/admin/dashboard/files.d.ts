/** The text of each file in `browser/`, by name, with the TypeScript compiled. */
export function dashboardFiles(): Record<string, string>;
