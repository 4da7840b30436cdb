for (const view of document.querySelectorAll(".view")) {
  const slider = view.querySelector("[type=range]"), numbers = slider.dataset.numbers.split(" ");
  slider.addEventListener("input", () => {
    const at = slider.valueAsNumber;
    view.style.setProperty("--at", at);
    view.querySelector("output").value = numbers[at];
    view.querySelectorAll("path").forEach((path, n) => path.classList.toggle("on", n === at));
  });
  view.querySelector(".flip .panel").addEventListener("click", () => {
    const [fixed, warped] = view.querySelectorAll(".flip input");
    (warped.checked ? fixed : warped).checked = true;
  });
}
